"""How many jobs the cluster can hold, as it grows and shrinks."""

import math
import time
from collections.abc import Mapping
from typing import Any

import ray

from accum.config.search import ResourcesConfig
from accum.errors import InputError
from accum.progress import Progress
from accum.runtime.internals import free_resources_by_node

REFRESH_SECONDS = 2.0


def slots(node: Mapping[str, float], wanted: ResourcesConfig) -> int:
    by_cpu = int(node.get("CPU", 0) // wanted.cpus)
    if not wanted.gpus:
        return by_cpu
    # A fraction cannot straddle two GPUs.
    return min(by_cpu, int(node.get("GPU", 0)) * int(1 / wanted.gpus + 1e-9))


def even_share(
    node: Mapping[str, float], free: Mapping[str, float], wanted: ResourcesConfig
) -> float:
    """Ray fills one GPU before the next, so a node that runs out of CPUs first would leave GPUs
    idle. A larger share spreads its workers, but may never be free on GPUs that others use."""
    each = math.ceil(slots(node, wanted) / node["GPU"])
    if free.get("GPU", 0) < node["GPU"] or each >= int(1 / wanted.gpus + 1e-9):
        return wanted.gpus
    return math.floor(1000 / each) / 1000


class Capacity:
    def __init__(self, wanted: ResourcesConfig, can_grow: bool, progress: Progress) -> None:
        self.wanted, self.can_grow, self.progress = wanted, can_grow, progress
        self._started, self._checked = time.monotonic(), -REFRESH_SECONDS
        self._slots: int | None = None
        self._ever_fitted = False
        self.gpus: dict[str, int] = {}
        """How many GPUs could take a job at once, on each live node."""
        self.has_room = False
        """Whether Ray could start another worker now."""
        self._shares: dict[str, float] = {}

    @property
    def slots(self) -> int:
        return self._slots or 0

    @property
    def width(self) -> int:
        """How many jobs should run at once, if there is work for all."""
        return min(self.slots, self.wanted.max_concurrent or self.slots)

    def request(self) -> dict[str, Any]:
        """What a new worker asks Ray for."""
        share = min(self._shares.values(), default=self.wanted.gpus)
        spread = {"scheduling_strategy": "SPREAD"} if 0 < self.wanted.gpus < 1 else {}
        return {"num_cpus": self.wanted.cpus, "num_gpus": share, **spread}

    def taken(self) -> str:
        """What Ray reports as in use, by anyone."""
        total, free = ray.cluster_resources(), ray.available_resources()
        return " and ".join(
            f"{round(total[name] - free.get(name, 0), 3):g} of {total[name]:g} {name}s"
            for name in ("CPU", "GPU")
            if total.get(name)
        )

    def limit(self) -> int:
        """A few more jobs than fit are queued. They wake an autoscaler, and without one Tune
        would now and then end an idle actor and pay for a new one's imports."""
        if time.monotonic() - self._checked >= REFRESH_SECONDS:
            self._refresh()
        limit = self.slots + max(1, self.slots // 4)
        if self.can_grow:
            limit = max(limit, self.wanted.scale_to or 0)
        return min(limit, self.wanted.max_concurrent or limit)

    def _refresh(self) -> None:
        live = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        nodes, wanted = live.values(), self.wanted
        self.gpus = {
            name: min(int(node.get("GPU", 0)), slots(node, wanted)) if wanted.gpus else 0
            for name, node in live.items()
        }
        free = free_resources_by_node() if any(self.gpus.values()) else {}
        self.has_room = any(
            node.get("CPU", 0) >= wanted.cpus and node.get("GPU", 0) >= self.request()["num_gpus"]
            for node in free.values()
        )
        self._shares = {
            name: self._shares.get(name) or even_share(node, free.get(name, node), wanted)
            for name, node in live.items()
            if self.gpus[name]
        }
        before, self._slots = self._slots, sum(slots(node, self.wanted) for node in nodes)
        self._checked = time.monotonic()
        if self._slots:
            self._ever_fitted = True
            return
        most = {
            name: max((node.get(name, 0) for node in nodes), default=0) for name in ("CPU", "GPU")
        }
        problem = (
            f"a trial needs resources.cpus {self.wanted.cpus} and resources.gpus "
            f"{self.wanted.gpus:g}, but no node has that: the most is {most['CPU']:g} CPUs and "
            f"{most['GPU']:g} GPUs"
        )
        waited = self._checked - self._started
        if not self.can_grow or (not self._ever_fitted and waited > self.wanted.patience):
            raise InputError(problem)
        if before != 0:
            bound = (
                ""
                if self._ever_fitted
                else f" up to {self.wanted.patience:g} s (resources.patience)"
            )
            self.progress.notice(f"Waiting{bound} for a node: {problem}.")
