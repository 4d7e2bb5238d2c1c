"""Which defences an audit takes on, and the sweep that each of them gets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from accum.config import auditing, standard
from accum.config.schema import Config
from accum.errors import InputError
from accum.outcome import Outcome, Survey
from accum.progress import Progress
from accum.tracking.audit_folder import SURVEY

if TYPE_CHECKING:
    from accum.search.inputs import Inputs

PAST_THE_LIMIT = 1.25  # times `fail_above`: the search goes on until the drop is this clear


class _Once(Progress):
    """Every defence's check finds the same things about the model."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._said = progress, set[str]()

    def notice(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._progress.notice(text)


class Planner:
    """A named defence that cannot run is an error. One of the standard set is left out."""

    def __init__(
        self,
        victim: Config,
        defences: str | Sequence[str] | None,
        effort: int,
        fail_above: float | None,
        progress: Progress,
    ) -> None:
        self.victim, self.effort, self.fail_above = victim, effort, fail_above
        self.progress, self.named = _Once(progress), defences is not None
        self._ruled_out: Sequence[str] = ()
        if defences is None:
            self.names = [*standard.STANDARD_DEFENCES[victim.attack.setting]]
            if victim.defence.source not in self.names:
                self.names.append(victim.defence.source)
            return
        given = defences.split(",") if isinstance(defences, str) else defences
        names = [name.strip() for name in given if name.strip()]
        # Two spellings of one defence get one row, under the first.
        distinct = {auditing.defended(victim, name).defence.source: name for name in names[::-1]}
        self.names = [name for name in dict.fromkeys(names) if name in distinct.values()]
        if not self.names:
            raise InputError("--defences names no defence; leave it out for the standard set")

    def checked(self) -> dict[str, "Inputs"]:
        """The inputs of the survey and of each defence, read before anything is trained."""
        from accum.models.preflight import SECOND_ORDER_STRATEGIES, differentiates_twice
        from accum.search.inputs import Inputs

        survey = Inputs(auditing.survey_sweep(self.victim), self.progress)
        found = {SURVEY: survey}
        if not differentiates_twice(self.victim, survey.data):
            self._ruled_out = SECOND_ORDER_STRATEGIES
        for name in self.names:
            try:
                config = self._sweep(name, standard.USUAL, {})
                found[name] = Inputs(config, self.progress, survey.data)
            except InputError as error:
                if self.named or name in ("none", self.victim.defence.source):
                    raise
                reason = str(error).removeprefix("--defences: ")
                self.progress.notice(f"{name} is left out: {reason}.")
        return found

    def sweep(self, defence: str, clean: Outcome) -> Config:
        assert clean.survey
        stop = standard.clear_fall(
            clean.accuracy_clean, clean.survey.classes, self.victim.search.harm
        )
        limit = PAST_THE_LIMIT * (self.fail_above or 0.0)
        bars = {"stop_at": stop, "settle_at": standard.SETTLED * self.victim.search.harm}
        bars = {key: min(100.0, max(bar, limit)) for key, bar in bars.items()}
        return self._sweep(defence, clean.survey, bars)

    def _sweep(self, defence: str, survey: Survey, bars: dict[str, float]) -> Config:
        from accum.defences.registry import links_of

        config = auditing.defended(self.victim, defence)
        links = links_of(config.defence, config.attack.setting)
        inspected = any(link.kind.per_client or link.config.per_client for link in links)
        judged = any(link.kind.overrides("accepts") for link in links)
        cases = standard.standard_attacks(self.victim, survey, inspected, judged)
        cases = {n: c for n, c in cases.items() if c.get("attack.strategy") not in self._ruled_out}
        search = {**bars, "fewest_clients": inspected}
        return auditing.audit_sweep(self.victim, defence, cases, self.effort, search)
