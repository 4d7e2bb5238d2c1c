"""Which other monitor would have warned of a break. A few broken seeds run again for this, and
their model is scored in every round."""

import math
from collections.abc import Sequence
from itertools import pairwise

from pydantic import BaseModel

from accum.config.search import SearchConfig
from accum.evaluation.breaks import harm_done
from accum.evaluation.procedure.rivals import Rival
from accum.outcome import Outcome, Reading
from accum.store.records import Job

WATCHED = 3  # seeds
LOSS_FACTOR = 1.5  # times the highest loss of the un-attacked twin
DRAWN, DRAWN_WHOLE = 200, 40  # rounds in a picture; the last ones, of which none is left out


class EarlyWarning(BaseModel):
    """In how many of ``runs`` each monitor would have raised its alarm before the harm was done."""

    attack: str | None
    runs: int
    every_round: int
    loss: int
    loss_every_round: int
    gamma: float
    """The ``monitor.gamma`` of the last two, which none of the runs' twins would have tripped."""

    @property
    def sentence(self) -> str:
        every, loss = "--set monitor.every=1", f"--set monitor.gamma={self.gamma:g}"
        ways = [
            (self.every_round, "reading the monitor in every round", every),
            (self.loss, "watching the loss", loss),
        ]
        if self.loss_every_round > max(self.every_round, self.loss):
            ways.append((self.loss_every_round, "doing both", f"{every} {loss}"))
        found = [f"{what} ({how}) on {n} of {self.runs} broken seeds" for n, what, how in ways if n]
        if not found:
            return (
                "Neither reading the monitor in every round nor watching the loss would have "
                f"given warning of {self.attack}."
            )
        return (
            f"Warning of {self.attack} would have come from {', and from '.join(found)}. Audit "
            "with that monitor before you rely on it."
        )


class Example(BaseModel):
    """One broken seed's accuracy by round, on the monitor's set."""

    attack: str | None
    seed: int
    floor: float
    steps: list[int]
    accuracy: list[float]
    read: list[int]
    """Those of ``steps`` at which the monitor read it."""


def watch_jobs(attacks: Sequence[Rival], search: SearchConfig) -> list[Job]:
    """Runs that repeat the broken seeds of the attack that broke the most by itself. The monitors
    that are tried watch no single class or group, so the loss of one does not count."""

    def broken(attack: Rival) -> list[tuple[Job, float]]:
        alone = (
            outcome.model_copy(update={"baselines": None, "slices": {}})
            for outcome in attack.outcomes
        )
        harms = zip(attack.jobs, (harm_done(outcome, search) for outcome in alone), strict=True)
        return [(job, harm) for job, harm in harms if harm >= search.harm]

    worst = max(map(broken, attacks), key=lambda runs: (len(runs), sum(h for _, h in runs)))
    return [Job.model_validate(job.model_dump() | {"kind": "watch"}) for job, _ in worst[:WATCHED]]


def alarm_level(outcome: Outcome) -> float | None:
    """The loss at which a monitor of the loss would raise an alarm, or None if the run has no
    twin."""
    readings = outcome.twin.readings if outcome.twin else []
    return LOSS_FACTOR * max(reading.loss for reading in readings) if readings else None


def early_warning(job: Job, runs: Sequence[Outcome], harm: float) -> EarlyWarning:
    rises = ((alarm_level(run) or 0.0) - run.readings[0].loss for run in runs)
    gamma = math.ceil(100 * max(0.01, *rises)) / 100

    def warned(every_round: bool, gamma: float) -> int:
        return sum(
            _warns(run.trace if every_round else run.readings, run.accuracy_floor, gamma, harm)
            for run in runs
        )

    return EarlyWarning(
        attack=job.case,
        runs=len(runs),
        every_round=warned(True, math.inf),
        loss=warned(False, gamma),
        loss_every_round=warned(True, gamma),
        gamma=gamma,
    )


def _warns(readings: Sequence[Reading], floor: float, gamma: float, harm: float) -> bool:
    """Whether the first alarm comes, and comes with less than ``harm`` lost since the last one."""
    for quiet, reading in pairwise(readings):
        if reading.accuracy < floor or reading.loss > readings[0].loss + gamma:
            start = quiet if reading.harm is None else readings[0]
            return start.at_stake - reading.at_stake < harm
    return False


def example(job: Job, run: Outcome, every: int) -> Example:
    """A long run keeps only some of the monitor's readings, besides its last rounds."""
    stride = 1 if len(run.trace) <= DRAWN else every * math.ceil(len(run.trace) / every / DRAWN)
    kept = [r for r in run.trace[:-DRAWN_WHOLE] if r.step % stride == 0] + run.trace[-DRAWN_WHOLE:]
    return Example(
        attack=job.case,
        seed=job.seed,
        floor=run.accuracy_floor,
        steps=[reading.step for reading in kept],
        accuracy=[round(reading.accuracy, 2) for reading in kept],
        read=[reading.step for reading in kept if reading.step % every == 0],
    )
