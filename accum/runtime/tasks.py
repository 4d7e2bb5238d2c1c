"""What passes between the driver and a worker."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from accum.config.schema import Config
from accum.models.devices import Fault
from accum.store.records import Job


class Location(NamedTuple):
    """Where a worker is. It is a worker's first report."""

    node: str
    host: str
    gpu: str
    """Ray's id of the GPU on its node; empty if the worker has none."""

    def __str__(self) -> str:
        node = f"{self.host} (node {self.node[:8]})"
        return f"GPU {self.gpu} of {node}" if self.gpu else node

    def record(self) -> dict[str, str]:
        return {"node": self.node, "host": self.host, "gpu_ids": self.gpu}


@dataclass(repr=False)
class Parcel:
    """Tune keeps every trial's config and last report, so what is large travels in one of these,
    and is taken out."""

    content: Any

    def take(self) -> Any:
        content, self.content = self.content, None
        return content


@dataclass(frozen=True, repr=False)
class Task:
    """One piece of work. With no ``job``, it is the burn-in of ``config``'s seed."""

    config: Config
    job: Job | None
    shared: Any
    """A reference to the dataset and the user's source files in Ray's object store."""
    start: Parcel
    """Holds a reference to the burn-in state from which to go on."""
    sweep: str = ""
    """The name of its sweep, where several run together."""

    @property
    def name(self) -> str:
        own = self.job.key if self.job else f"burn-in {self.config.seed}"
        return f"{own} of {self.sweep}" if self.sweep and self.job else own

    def __deepcopy__(self, memo: object) -> Self:
        """Tune copies a trial's config many times."""
        return self


@dataclass(frozen=True)
class Failure:
    message: str
    traceback: str = ""
    of_input: bool = False
    fault: Fault | None = None
    """Set if the machine may be to blame rather than the work, so that another try may help."""
    no_cuda: bool = False
