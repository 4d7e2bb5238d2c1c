"""Runs on a worker what must be computed before a sweep can begin, such as a sound rate."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from accum.config.schema import Config
from accum.errors import AccumError, InputError, Interrupted
from accum.models.devices import compute_here, fault_of, what_to_lower
from accum.plugins import Sources, describe
from accum.progress import Progress
from accum.runtime.capacity import Capacity
from accum.runtime.connection import connected
from accum.runtime.worker import adopt
from accum.signals import Signals


class OnWorkers(ExitStack):
    """A ``Compute`` that leaves GPUs and a cluster's head alone. It connects at its first use.

    With neither, the driver's own processor is the one that a worker would use.
    """

    def __init__(
        self, address: str | None, sources: Callable[[], Sources], progress: Progress
    ) -> None:
        super().__init__()
        self._address, self._sources, self._progress = address, sources, progress
        self._capacity: Capacity | None = None

    def __call__(self, config: Config, work: Callable[..., Iterator[Any]], *given: Any) -> Any:
        if not (config.resources.gpus or self._address):
            return compute_here(config, work, *given)
        return self._on_a_worker(config, work, given)

    def _on_a_worker(self, config: Config, *work: Any) -> Iterator[Any]:
        capacity = self._capacity = self._capacity or self._connect(config)
        capacity.limit()
        task = ray.remote(max_calls=1, max_retries=0, **capacity.request())(_work)
        parts: Any = task.remote(config, self._sources(), [ray.put(work)])
        try:
            while True:
                while not ray.wait([parts], timeout=1)[0]:
                    capacity.limit()
                if (part := next(parts, None)) is None:
                    return
                yield ray.get(part)
        except RayError as error:
            raise _explained(error, config) from None
        finally:
            ray.cancel(parts, force=True)

    def _connect(self, config: Config) -> Capacity:
        signals = self.enter_context(Signals())
        try:
            connection = self.enter_context(connected(self._address))
        except SystemExit:  # Ray's own handler of SIGTERM, while it starts
            raise Interrupted(signal.SIGTERM) from None
        signals.install()
        return Capacity(config.resources, not connection.private, self._progress)


def _work(config: Config, sources: Sources, sent: list[Any]) -> Iterator[Any]:
    adopt(sources)
    work, given = ray.get(sent[0])
    yield from compute_here(config, work, *given)


def _explained(error: RayError, config: Config) -> AccumError:
    cause = error.cause if isinstance(error, RayTaskError) else error
    if isinstance(cause, InputError):
        return InputError(str(cause))
    advice = f"; {what_to_lower(config, burn_in=True)}" if fault_of(cause) == "memory" else ""
    detail = describe(cause).partition("\n")[0]
    return AccumError(f"a worker failed while it prepared the model: {detail}{advice}")
