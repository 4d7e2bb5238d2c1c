"""The records that a folder stores. All its other files are derived from them."""

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

from pydantic import BaseModel, Field

from accum.config.schema import Config
from accum.config.space import why_unread
from accum.contents import Contents
from accum.outcome import Outcome

FORMAT_VERSION = 1  # of summary.json and of a result
MANIFEST_VERSION = 7  # of sweep.json
PLAN_VERSION = 4
PROCEDURE = 2
Kind = Literal[
    "trial", "repeat", "race", "winner", "confirmation", "rival", "price", "clients", "watch",
    "front",
]  # fmt: skip
OWN = " (own)"


def sweep_name(defence: str, knowledge: str) -> str:
    """The name of an audit's sweep of this defence and attacker."""
    return defence + OWN * (knowledge == "own")


def parts_of(sweep: str) -> tuple[str, str]:
    """The inverse of ``sweep_name``."""
    return sweep.removesuffix(OWN), "own" if sweep.endswith(OWN) else "full"


def trial_key(number: int) -> str:
    return f"trial-{number:05d}"


class Job(BaseModel, frozen=True):
    """One run of the pipeline: a trial, or a trial's settings run again for some purpose."""

    kind: Kind
    trial: int
    seed: int
    params: dict[str, Any]
    case: str | None = None

    @cached_property
    def key(self) -> str:
        if self.kind == "trial":
            return trial_key(self.trial)
        settings = json.dumps([self.seed, self.params], sort_keys=True)
        return f"{self.kind}-{self.trial:05d}-{hashlib.sha256(settings.encode()).hexdigest()[:12]}"

    def again(self, kind: Kind, seed: int) -> "Job":
        return Job(kind=kind, trial=self.trial, seed=seed, params=self.params, case=self.case)

    def config(self, sweep: Config) -> Config:
        """The latest is kept, since a race asks for each trial's after every result."""
        latest, settings = self._latest, {**self.params, "seed": self.seed}
        if not (latest and latest[0] is sweep and latest[1] == settings):  # a copy shares it
            latest[:] = sweep, settings, sweep.updated(settings)
        return latest[2]

    @cached_property
    def _latest(self) -> list[Any]:
        return []

    def settings(self, sweep: Config, keys: Sequence[str]) -> dict[str, Any]:
        """Its value of each key. One that only other cases set has the config's value, or None if
        this job does not read it."""
        if others := [key for key in keys if key not in self.params]:
            config = resolved(self.config(sweep))
            found = {key: None if why_unread(config, key) else config.get(key) for key in others}
        return {key: found[key] if key in others else self.params[key] for key in keys}


def resolved(config: Config) -> Config:
    """With the attack's own defaults in place of the keys that are unset."""
    return config.model_copy(update={"attack": config.attack.resolved()})


def experiment_of(config: Config) -> str:
    return (config.tracking.experiment or config.name or "sweep")[:250]


class Result(BaseModel):
    """A job's outcome, or else its error."""

    format_version: int = FORMAT_VERSION
    job: Job
    outcome: Outcome | None = None
    error: str | None = None
    started: float
    finished: float
    worker: dict[str, str] = {}
    """Where it ran: the node, the device and the libraries' versions."""

    @property
    def device_kind(self) -> str | None:
        """The kind of processor that it ran on, or None for a failure."""
        return self.worker.get("device_kind")


class Usage(BaseModel):
    """Worker-seconds, summed over every call that has worked on a folder."""

    offered: float = 0.0
    """What the cluster could hold, within ``resources.max_concurrent``."""
    used: float = 0.0

    @property
    def share(self) -> float | None:
        return round(min(1.0, self.used / self.offered), 3) if self.offered else None


class Manifest(BaseModel):
    """``sweep.json``: what a sweep folder is about."""

    format_version: int = MANIFEST_VERSION
    id: str = Field(pattern="^[0-9a-f]+$")
    config: Config
    """Without `tracking.uri` and `tracking.storage`, which may hold passwords."""
    trials: int
    fingerprints: dict[str, str | None]
    """Hashes of the data, the checkpoint and the user's code."""
    answers: dict[str, list[list[float]]] = {}
    """Sums over what a user's model computes on a few examples. Unlike a hash of them, they can be
    compared between machines that round differently."""
    stamp: str
    """Changes whenever the files behind ``fingerprints`` may have."""
    contents: Contents | None = None
    """What was read from the data; None before version 3."""
    former_experiments: list[str] = []
    """The MLflow experiments that hold its runs from before it was renamed."""
    accuracy_clean: float | None = None
    finished: bool = False
    usage: Usage = Usage()
    procedure: int = PROCEDURE
    """The version of the rules that choose its jobs and its winner. A folder keeps its own."""


class Plan(BaseModel):
    """``plan.json``: the victim that an audit folder is about, and its defences."""

    format_version: int = PLAN_VERSION
    id: str = Field(pattern="^[0-9a-f]+$")
    name: str
    config: Config
    """Without `tracking.uri` and `tracking.storage`, which may hold passwords."""
    attack_set: int = 1
    procedure: int = PROCEDURE
    effort: int = 1
    defences: list[str]
    """As the user wrote them."""
    control: str | None = None
    """The sweep with no defence, which is among ``defences`` only if it was asked for."""
    attackers: dict[str, list[str]] = {}
    """Each defence's values of ``attack.knowledge``, in the order in which they run. Version 1 had
    only ``full``."""
    fail_above: float | None = None
    earlier: dict[str, int] = {}
    """The sweeps that another version of the standard attacks made, each with that version."""
    errors: dict[str, str] = {}
    """Why a defence's sweep ended early, the last time that it ran."""
    command: str = ""
    usage: Usage = Usage()

    @property
    def experiment(self) -> str:
        return (self.config.tracking.experiment or self.name)[:250]

    @property
    def tags(self) -> dict[str, str]:
        return {"accum.audit": self.id, "accum.audit_name": self.name}

    @property
    def audited(self) -> list[str]:
        return list(dict.fromkeys([*self.defences, *filter(None, [self.control])]))

    def sweeps_of(self, defence: str) -> list[str]:
        """The names of a defence's sweeps in order. The second may prove needless."""
        return [sweep_name(defence, each) for each in self.attackers.get(defence, ["full"])]

    @property
    def sweeps(self) -> list[str]:
        return [sweep for defence in self.audited for sweep in self.sweeps_of(defence)]

    def defence_of(self, sweep: Config) -> str:
        """The defence as the user wrote it, which is how the sweep's name ends."""
        name, prefix = sweep.name or "", f"{self.name}: "
        return name.removeprefix(prefix) if name.startswith(prefix) else sweep.defence.source
