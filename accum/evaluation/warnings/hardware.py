"""The devices that computed a sweep's results."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from accum.evaluation.warnings.findings import Finding
from accum.store.records import Result


def place_of(result: Result) -> dict[str, str | None]:
    """Each is None where it was not recorded."""
    names = {"host": "host", "node": "node", "gpu": "gpu_ids"}
    return {name: result.worker.get(key) or None for name, key in names.items()}


def devices(results: Iterable[Result]) -> list[dict[str, Any]]:
    """By host rather than by Ray's node, which has a new id after every restart."""
    jobs = Counter(
        (result.device_kind, result.worker.get("host", ""), result.worker.get("gpu_ids", ""))
        for result in results
        if result.device_kind
    )
    return [
        {"kind": kind, "host": host or None, "gpu": gpu or None, "jobs": count}
        for (kind, host, gpu), count in sorted(jobs.items())
    ]


def computed_on(used: list[dict[str, Any]]) -> list[str]:
    parts = []
    for kind, jobs in _jobs_by_kind(used).items():
        alike = [device for device in used if device["kind"] == kind]
        hosts = sorted({device["host"] for device in alike if device["host"]})
        name = kind if kind == "CPU" or len(alike) == 1 else f"{len(alike)} × {kind}"
        where = f"{len(hosts)} hosts" if len(hosts) > 3 else ", ".join(hosts)
        parts.append(f"{name}{f' of {where}' if where else ''} ({jobs:,} of the jobs)")
    return [f"Computed on: {'; '.join(parts)}."] if parts else []


def of_kinds(used: list[dict[str, Any]]) -> Iterator[Finding]:
    if len(kinds := _jobs_by_kind(used)) > 1:
        yield Finding(
            "mixed_devices",
            len(kinds),
            f"The results come from several kinds of device ({', '.join(kinds)}), which round "
            "differently. A replay is exact only on the kind that ran the trial.",
            "either",
        )


def _jobs_by_kind(used: list[dict[str, Any]]) -> Counter[str]:
    jobs = Counter[str]()
    for device in used:
        jobs[device["kind"]] += device["jobs"]
    return jobs
