"""Checks each node of the cluster, and each of its GPUs."""

import platform
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from accum.diagnosis import versions
from accum.diagnosis.checks import Check, in_short
from accum.diagnosis.small_round import TOLERANCE, distance, small_round
from accum.models.devices import GPU, kind_of, why_no_cuda
from accum.randomness import CPU
from accum.runtime.tasks import Location
from accum.runtime.worker import here

ANSWER_SECONDS = 120
HIDE = "If the card is at fault, leave it out of CUDA_VISIBLE_DEVICES when Ray starts on that node."
MAC = "is a Mac's, which accum does not use; trials there compute on the CPU"


class Examiner:
    """An actor keeps its GPU, so that the next one on the node gets another."""

    def __init__(self, has_gpu: bool, wanted: bool) -> None:
        # Ray counts a Mac's GPU. That is no fault until somebody asks to compute on it.
        self._on_gpu = has_gpu and (wanted or platform.system() != "Darwin")

    def place(self) -> Location:
        return here()

    def gpu(self) -> Check:
        where = str(here())
        if not self._on_gpu:
            return Check(where, "the GPU", MAC)
        if cause := why_no_cuda():
            return Check(where, "CUDA", "does not work", f"The likely cause is that {cause}.")
        return Check(where, "CUDA", kind_of(GPU))

    def round(self) -> np.ndarray:
        return small_round(GPU if self._on_gpu else CPU)


def node_checks(gpus_wanted: bool, bare: bool) -> Iterator[Check]:
    """``bare`` means that there is no config. Every CUDA card is then tried, wanted or not."""
    nodes = {
        Location(node["NodeID"], node["NodeManagerHostname"], ""): node["Resources"]
        for node in ray.nodes()
        if node["Alive"]
    }
    ray.cloudpickle.register_pickle_by_value(versions)
    ask, examiner = ray.remote(versions.installed), ray.remote(Examiner)
    answers = {place: ask.options(**_on(place)).remote() for place in nodes}
    own, expected, deadline = versions.installed(), small_round(CPU), _deadline()
    working: list[tuple[Location, bool, Any]] = []
    try:
        for place, resources in nodes.items():
            yield (check := _versions(place, answers[place], own, deadline))
            if versions.MISSING in check.found or not resources.get("CPU"):
                continue  # no trial can run there
            gpus = int(resources.get("GPU", 0)) if gpus_wanted or bare else 0
            options = _on(place) | {"num_gpus": min(gpus, 1)}
            make = examiner.options(**options).remote
            actors = [make(bool(gpus), gpus_wanted) for _ in range(gpus or 1)]
            working += [(place, bool(gpus), actor) for actor in actors]
        asked = [(place, _ask(actor, has_gpu)) for place, has_gpu, actor in working]
        deadline = _deadline()
        for place, questions in asked:
            yield from _device(place, questions, expected, deadline)
    finally:
        for *_, actor in working:
            ray.kill(actor)


def _on(place: Location) -> dict[str, Any]:
    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(place.node, False)}


def _deadline() -> float:
    return time.monotonic() + ANSWER_SECONDS


def _get(answer: Any, deadline: float) -> Any:
    return ray.get(answer, timeout=max(1.0, deadline - time.monotonic()))


def _versions(place: Location, answer: Any, own: dict[str, str], deadline: float) -> Check:
    try:
        return compared(place, _get(answer, deadline), own)
    except RayError as error:
        remedy = "Start Ray there from an environment like the driver's."
        return Check(str(place), "versions", f"{versions.MISSING}: {in_short(error)}", remedy)


def compared(place: Location, found: dict[str, str], own: dict[str, str]) -> Check:
    """A PyTorch's build may differ, since the head needs no CUDA."""
    wanted = [
        f"{name} {version}"
        for name, version in own.items()
        if found[name].partition("+")[0] != version.partition("+")[0]
    ]
    listed = ", ".join(f"{name} {version}" for name, version in found.items())
    remedy = f"Install what the driver has: {', '.join(wanted)}." if wanted else None
    return Check(str(place), "versions", listed, remedy)


def _ask(actor: Any, has_gpu: bool) -> tuple[Any, Any, Any]:
    return actor.place.remote(), actor.gpu.remote() if has_gpu else None, actor.round.remote()


def _device(
    place: Location, questions: tuple[Any, Any, Any], expected: np.ndarray, deadline: float
) -> Iterator[Check]:
    (where, gpu, change), what = questions, "a worker"
    try:
        place = _get(where, deadline)
        if gpu:
            what = "CUDA"
            yield (check := _get(gpu, deadline))
            if check.remedy:
                return
        what = "a small round"
        yield judged(place, _get(change, deadline), expected)
    except GetTimeoutError:
        remedy = "A GPU there is busy with other work, or hangs. Try again when it is free."
        yield Check(str(place), what, f"no answer in {ANSWER_SECONDS} s", remedy)
    except RayError as error:
        remedy = f"Look for other work on it with nvidia-smi. {HIDE}"
        yield Check(str(place), what, in_short(error), remedy if gpu else "Reinstall accum there.")


def judged(place: Location, change: np.ndarray, expected: np.ndarray) -> Check:
    off = distance(change, expected)
    remedy = (
        f"It should be within {TOLERANCE:g}, so do not publish figures from it. Check that "
        f"NVIDIA_TF32_OVERRIDE is not set. {HIDE}"
    )
    found = f"differs from the driver's CPU by {off:.1g} of its size"
    return Check(str(place), "a small round", found, None if off <= TOLERANCE else remedy)
