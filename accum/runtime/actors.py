"""Starts Tune's actors without placement groups.

Tune asks for a group for each new trial, and removes it again if a freed actor comes first. Ray
keeps the CPUs and GPUs of a group that is removed while it is being prepared, until the node
restarts (ray-project/ray #64693). Here a request costs Ray nothing until there is room for it.
"""

import time
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import ray
from ray.air.execution.resources import AcquiredResources, ResourceManager, ResourceRequest

from accum.runtime.capacity import Capacity
from accum.runtime.internals import when_started

# A request waits this long for an actor that is just coming free, since a new one starts slowly.
PAUSE_SECONDS = 0.25
START_SECONDS = 60  # a trial that waits longer has no actor coming


@dataclass
class _Lease(AcquiredResources):
    """One actor's resources. Ray holds them for as long as the actor lives."""

    options: dict[str, Any]
    asked: float
    had_room: bool
    actor: Any = None
    ready: Any = None

    def annotate_remote_entities(self, entities: list[Any]) -> list[Any]:
        def start(**arguments: Any) -> Any:
            self.actor = entities[0].options(**self.options).remote(**arguments)
            self.ready = when_started(self.actor)
            return self.actor

        return [SimpleNamespace(remote=start)]

    def is_starting(self) -> bool:
        if self.ready and ray.wait([self.ready], timeout=0)[0]:
            self.ready = None
        return self.ready is not None


class PlainActors(ResourceManager):
    """Gives out actors to a Tuner whose trials all ask for the same resources."""

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        self._requests: list[float] = []  # the time at which each was made
        self.most = 0
        """How many actors there may be."""
        self._leases: list[_Lease] = []
        self._demand: list[Any] = []

    def request_resources(self, resource_request: ResourceRequest) -> None:
        self._requests.append(time.monotonic())

    def cancel_resource_request(self, resource_request: ResourceRequest) -> None:
        self._requests.pop()

    def has_resources_ready(self, resource_request: ResourceRequest) -> bool:
        due = bool(self._requests) and time.monotonic() - self._requests[0] > PAUSE_SECONDS
        return due and len(self._leases) < self.most

    def acquire_resources(self, resource_request: ResourceRequest) -> _Lease | None:
        if not self.has_resources_ready(resource_request):
            return None
        self._requests.pop(0)
        capacity, now = self.capacity, time.monotonic()
        self._leases.append(_Lease(resource_request, capacity.request(), now, capacity.has_room))
        return self._leases[-1]

    def free_resources(self, acquired_resource: Any) -> None:
        self._leases.remove(acquired_resource)
        ray.kill(acquired_resource.actor)

    def clear(self) -> None:
        self._requests.clear()
        self.show_demand()
        while self._leases:
            self.free_resources(self._leases[0])

    @property
    def only_starting(self) -> bool:
        """Whether some trial waits for its own actor to start, and no trial waits without one."""
        return not self._requests and any(lease.is_starting() for lease in self._leases)

    @property
    def placed(self) -> int:
        """The actors that have their resources, including those that are still starting."""
        now = time.monotonic()
        return sum(
            not lease.is_starting() or (lease.had_room and now - lease.asked < START_SECONDS)
            for lease in self._leases
        )

    def longest_wait(self) -> float:
        """The seconds for which Ray has not started an actor that the cluster should hold."""
        now = time.monotonic()
        return max((now - lease.asked for lease in self._leases if lease.is_starting()), default=0)

    def show_demand(self) -> None:
        """An autoscaler sees only what waits in Ray, so each request that can have no actor yet has
        an empty task there. One for any other request would run, and take a worker's place."""
        if self._demand:
            self._demand = ray.wait(self._demand, num_returns=len(self._demand), timeout=0)[1]
        unmet = len(self._requests) - max(0, self.most - len(self._leases))
        wanted = max(0, unmet) if self.capacity.can_grow else 0
        while len(self._demand) > wanted:
            ray.cancel(self._demand.pop())
        while len(self._demand) < wanted:
            self._demand.append(_wanted_by_accum.options(**self.capacity.request()).remote())


@ray.remote
def _wanted_by_accum() -> None:
    pass
