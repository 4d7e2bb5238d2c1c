"""Several sweeps' schedules as one, so that they run side by side on one Tuner."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from accum.errors import AccumError
from accum.search.placement import Placement
from accum.search.schedule import Schedule
from accum.search.tasks import Failure, Place, Task
from accum.tracking.records import Result

OnEnd = Callable[[str, AccumError | None], None]


class Portfolio:
    """A sweep that fails ends alone. ``on_end`` hears of each end, and may add more sweeps."""

    def __init__(self, placement: Placement, on_end: OnEnd) -> None:
        self.placement, self._on_end = placement, on_end
        self.open: dict[str, Schedule] = {}
        self._closed: dict[str, Schedule] = {}
        self._out = Counter[str]()

    @property
    def exhausted(self) -> bool:
        self.settle()
        return not self.open

    def settle(self) -> None:
        while name := next((name for name, s in self.open.items() if s.exhausted), None):
            schedule = self.open[name]
            self._end(name, None if schedule.board().finished else schedule.error)

    def next(self, shared: Any) -> Task | None:
        """From the sweep with the least work out. More at once from one sweep would run attacks
        that it may not need."""
        for name in sorted(self.open, key=self._out.__getitem__):
            if task := self._guarded(name, lambda schedule: schedule.next(shared)):
                self._out[name] += 1
                return replace(task, sweep=name)
        return None

    def receive(self, task: Task, report: bytes | Result | Failure, place: Place) -> None:
        self._out[task.sweep] -= isinstance(report, Failure)
        self._hand(task, lambda schedule: schedule.receive(task, report, place))

    def ended(self, task: Task, place: Place | None) -> None:
        self._out[task.sweep] -= 1
        self._hand(task, lambda schedule: schedule.ended(task, place))

    def put_back(self, task: Task) -> None:
        self._out[task.sweep] -= 1
        self._hand(task, lambda schedule: schedule.put_back(task))

    def _hand(self, task: Task, action: Callable[[Schedule], None]) -> None:
        if task.sweep in self.open:
            self._guarded(task.sweep, action)
        elif task.job is None:  # other sweeps wait for this burn-in
            action(self._closed[task.sweep])

    def _guarded(self, name: str, action: Callable[[Schedule], Any]) -> Any:
        try:
            return action(self.open[name])
        except AccumError as error:
            self._end(name, error)
            return None

    def _end(self, name: str, error: AccumError | None) -> None:
        self._closed[name] = self.open.pop(name)
        self._on_end(name, error)
