"""What passes between the driver and a worker."""

from dataclasses import dataclass
from typing import Any, Self

from accum.config.schema import Config
from accum.tracking.records import Job


@dataclass(frozen=True, repr=False)
class Task:
    """One piece of work. With no ``job``, it is the burn-in of ``config``'s seed."""

    config: Config
    job: Job | None
    shared: Any
    """A reference to the dataset and the user's source files in Ray's object store."""
    start: Any
    """A reference to the burn-in state from which to go on."""

    def __deepcopy__(self, memo: object) -> Self:
        """Tune copies a trial's config many times."""
        return self


@dataclass(repr=False)
class TaskReport:
    """A report's content. Tune keeps every trial's last report, so the driver empties it."""

    content: Any

    def take(self) -> Any:
        content, self.content = self.content, None
        return content


@dataclass(frozen=True)
class Failure:
    """An error in the work itself, as opposed to a lost worker."""

    message: str
    traceback: str = ""
    of_input: bool = False
