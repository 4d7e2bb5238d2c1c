"""Which GPUs a job may run on, and when it has had enough tries.

Ray picks a job's GPU and cannot be told to avoid one. So a worker says where it is before it
starts, and the driver may turn it away.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from accum.progress import Progress
from accum.runtime.tasks import Location

ATTEMPTS = 4  # of a job whose worker is lost, or whose device fails
# One passing fault on the only good card must not end a job that the bad ones have also failed.
TRIES_PER_GPU, MOST_ATTEMPTS = 2, 16
STRIKES = 3  # jobs in a row that fail on a GPU and then succeed on another, which retire it


class Placement:
    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.gpus: Mapping[str, int] = {}
        """How many GPUs could take a job on each live node."""
        self.slots = 1
        """How many jobs can run at once."""
        self.retired = set[Location]()
        self._faults = defaultdict[str, Counter[Location | None]](Counter)
        self._strikes = Counter[Location]()
        self._failed_since_success = defaultdict[Location, set[str]](set)
        self._anywhere, self._known = set[str](), set[Location]()

    def admits(self, name: str, place: Location) -> bool:
        """A job runs on one of the GPUs on which it has failed least often."""
        if place in self.retired:
            return False
        if not place.gpu or name not in self._faults or name in self._anywhere:
            return True
        return self._faults[name][place] <= self._fewest(name)

    def is_crowded(
        self, place: Location, load: Counter[Location], idle: Iterable[Location], has_room: bool
    ) -> bool:
        """Whether a job can have a less busy GPU: that of an ``idle`` worker or, if there is
        room for a new one, any. ``load`` counts the running jobs."""
        if not (place.gpu and load[place]):
            return False
        if any(load[other] < load[place] for other in idle if other.node in self.gpus):
            return True
        as_busy = {other for other, jobs in load.items() if jobs >= load[place]} | self.retired
        return has_room and sum(at.node in self.gpus for at in as_busy) < sum(self.gpus.values())

    def settle(self) -> None:
        """The GPUs that the waiting jobs prefer are not coming free, so any will do."""
        self._anywhere.update(self._faults)

    def has_computed(self, place: Location) -> bool:
        return place in self._known

    def attempts(self, name: str) -> int:
        return self._faults[name].total() if name in self._faults else 0

    def failed(self, name: str, place: Location | None) -> bool:
        """Whether the job gets another try."""
        self._faults[name][place] += 1
        if place and place.gpu:
            self._known.add(place)
            self._failed_since_success[place].add(name)
        untried = name not in self._anywhere and self._fewest(name) < TRIES_PER_GPU
        # A node that has gone, as a spot machine does, most likely took the job with it.
        own = sum(n for at, n in self._faults[name].items() if not at or at.node in self.gpus)
        return self.attempts(name) < MOST_ATTEMPTS and (untried or own < ATTEMPTS)

    def succeeded(self, name: str, place: Location) -> None:
        """The GPUs on which the job failed are blamed only now, since a job that fits on no GPU
        must not retire them all."""
        self._known.add(place)
        self._failed_since_success.pop(place, None)
        self._strikes.pop(place, None)
        self._faults.pop(name, None)
        for other, names in self._failed_since_success.items():
            if name in names:
                names.remove(name)
                self._strike(other)

    def _strike(self, place: Location) -> None:
        self._strikes[place] += 1
        if self._strikes[place] >= STRIKES and place not in self.retired:
            self.retired.add(place)
            self.progress.notice(
                f"{place} gets no more work: it failed {STRIKES} jobs in a row that then ran "
                "on another."
            )

    def _fewest(self, name: str) -> float:
        """The job's fewest faults on any GPU that is still in use."""
        counts = [
            count
            for place, count in self._faults[name].items()
            if place and place.node in self.gpus and place not in self.retired
        ]
        usable = sum(self.gpus.values()) - sum(place.node in self.gpus for place in self.retired)
        return 0 if len(counts) < usable else min(counts, default=float("inf"))
