"""An audit under way: the survey, and then a sweep for each defence, all on one Ray."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from statistics import fmean

from accum.auditing.columns import WHO, in_brief
from accum.auditing.countdown import Countdown
from accum.auditing.page import write_audit_report
from accum.auditing.planning import survey_sweep
from accum.auditing.rows import BROKEN
from accum.auditing.summary import next_sweep, row_of, rows_of, stored_sweeps, write_audit
from accum.config.schema import Config
from accum.errors import AccumError
from accum.evaluation.procedure.boards import board_of
from accum.evaluation.procedure.verdict_first import seeds_of_a_break
from accum.evaluation.summary import summarise
from accum.outcome import Outcome
from accum.progress import Progress, now_and_then
from accum.redaction import redact
from accum.reporting.outputs import sweep_page, write_records, write_report
from accum.reporting.page import write_page
from accum.runtime.inputs import Inputs
from accum.search.driver import Driver
from accum.search.resuming import Resumption
from accum.search.schedule import Schedule
from accum.signals import Signals
from accum.store.folder import SURVEY, AuditFolder, Folder
from accum.store.migrations import has_former_guard
from accum.store.records import Plan, parts_of

SweepFor = Callable[[str, Outcome], Config]
"""The config behind a ``sweep_name``, given the survey's outcome."""
PROGRESS_SECONDS, LEAST_JOBS = 1.0, 5


class _Relayed(Progress):
    """Passes on one sweep's notices, and its burn-in."""

    def __init__(self, progress: Progress, name: str | None) -> None:
        self._progress, self._name = progress, name

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        if stage == "burn-in":
            self._progress.update(stage, done, total, note)

    def notice(self, text: str) -> None:
        self._progress.notice(f"{self._name}: {text}" if self._name else text)


class AuditRun:
    """``inputs`` has those of the survey and of each defence that this call is to work on."""

    def __init__(
        self,
        folder: AuditFolder,
        plan: Plan,
        victim: Config,
        inputs: dict[str, Inputs],
        sweep_for: SweepFor,
        progress: Progress,
        retry_failed: bool,
    ) -> None:
        self.folder, self.plan, self.victim, self.inputs = folder, plan, victim, inputs
        self.sweep_for, self.progress, self.retry_failed = sweep_for, progress, retry_failed
        self.sweeps = stored_sweeps(folder, plan)
        self._driver = Driver(inputs[SURVEY].data, progress, self._ended, self._go_on)
        self._locks, self._begun = ExitStack(), set[str]()
        self._undrawn: list[str] = []
        """Sweeps whose reports are drawn at the end, so that no worker waits for that."""
        self._shown, self._countdown = (0, 0), Countdown()
        self._waiting: dict[str, Resumption] = {}
        """Stored sweeps that this call has not come to yet."""

    def run(self, attackers: list[str], address: str | None, signals: Signals) -> None:
        self._attackers = attackers
        show = now_and_then(self._show_progress, PROGRESS_SECONDS)
        refresh = now_and_then(lambda: write_audit(self.folder, self.plan, self.sweeps))

        def tick() -> None:
            show()
            refresh()

        sources = dict(pair for inputs in self.inputs.values() for pair in inputs.sources)
        with self._locks, self._driver as driver:
            # Nothing else can run without the survey, so its failures are always tried again.
            self._schedule(SURVEY, self._opened(SURVEY, survey_sweep(self.victim)), True)
            control = next(name for name in self.inputs if name != SURVEY)
            driver.open[SURVEY].later_seeds = seeds_of_a_break(self.inputs[control].config)
            resources, usage = self.victim.resources, self.plan.usage
            driver.run(tuple(sources.items()), resources, address, signals, usage, tick)
            while self._undrawn:
                signals.check()
                self._write_up(self._undrawn[-1])
                self._undrawn.pop()
        self._show_progress()

    def conclude(self) -> None:
        """After a signal there are only seconds left, so the sweeps get no new figure files."""
        self.folder.save_plan(self.plan)  # with the workers' time
        write_audit_report(self.folder, write_audit(self.folder, self.plan, self.sweeps))
        for name in {*self._driver.open, *self._undrawn} - {SURVEY}:
            folder, (manifest, results) = self._folder(name), self.sweeps[name]
            summary = write_records(folder, manifest, board := board_of(manifest, results))
            write_page(sweep_page(folder, board, summary), folder.path / "report.html")

    def _folder(self, name: str) -> Folder:
        return Folder(self.folder.shown / SURVEY) if name == SURVEY else self.folder.sweep_of(name)

    def _opened(self, name: str, config: Config) -> Resumption:
        self._locks.enter_context((folder := self._folder(name)).driving())
        return Resumption(config, folder, _Relayed(self.progress, None if name == SURVEY else name))

    def _schedule(self, name: str, opening: Resumption, retry_failed: bool) -> None:
        manifest, results = opening.manifest(self.inputs[parts_of(name)[0]]), opening.results
        if name != SURVEY:
            self.sweeps[name] = manifest, results
            manifest.accuracy_clean = self._survey.accuracy_clean
            manifest.procedure = self.plan.procedure
        url = self.victim.tracking.optuna_url
        self._driver.add(
            name, opening.folder, manifest, results, url, opening.progress, retry_failed
        )

    def _ended(self, name: str, error: AccumError | None) -> None:
        if name == SURVEY:
            self._surveyed(error)
            return
        if error:
            self.plan.errors[name] = redact(str(error))
            self.folder.save_plan(self.plan)
        self._undrawn.append(name)
        self._announce(name, error)
        self._go_on(name)

    def _announce(self, name: str, error: AccumError | None) -> None:
        defence, knowledge = parts_of(name)
        item = rows_of(self.folder, self.plan, self.sweeps, [defence])[defence]
        row = item.own if knowledge == "own" and item.own else item
        found = f"failed against {WHO[knowledge]}: {error}" if error else in_brief(row)
        self.progress.notice(f"{defence}: {found}")

    def _surveyed(self, error: AccumError | None) -> None:
        found = [result.outcome for result in self._folder(SURVEY).results().values()]
        if error or not (found and found[0]):
            raise error or AccumError(f"the clean rounds failed; see {self._folder(SURVEY).log}")
        self._survey = found[0]
        asked = [self._asked(defence) for defence in self.inputs if defence != SURVEY]
        self._standing = {name for names in asked for name in names if self._stands(name)}
        # A changed config is refused before any sweep has been touched.
        for name in (name for names in asked for name in names):
            if name in self.sweeps and name not in self._standing:
                self._waiting[name] = self._opened(name, self.sweep_for(name, self._survey))
        for first, *_ in asked:
            self._begin(first)

    def _asked(self, defence: str) -> list[str]:
        return [n for n in self.plan.sweeps_of(defence) if parts_of(n)[1] in self._attackers]

    def _begin(self, name: str) -> None:
        if name in self._begun:
            return
        self._begun.add(name)
        if name in self._asked(parts_of(name)[0]) and name not in self._standing:
            opening = self._waiting.pop(name, None)
            opening = opening or self._opened(name, self.sweep_for(name, self._survey))
            self.plan.errors.pop(name, None)
            self.folder.save_plan(self.plan)
            if not opening.finished(self.retry_failed):
                self._schedule(name, opening, self.retry_failed)
                return
            self._keep_current(name)
        self._go_on(name)

    def _go_on(self, ended: str) -> None:
        if name := next_sweep(self.folder, self.plan, self.sweeps, ended):
            self._begin(name)

    def _stands(self, name: str) -> bool:
        """Whether an earlier version of the attacks has broken this sweep's defence. If not, or if
        the defence was an earlier guard, the sweep is set aside and starts anew."""
        outdated = name in self.sweeps and has_former_guard(self.sweeps[name][1])
        if not (outdated or name in self.plan.earlier):
            return False
        if not outdated and row_of(self.folder, self.plan, self.sweeps, name).outcome == BROKEN:
            self._keep_current(name)
            return True
        self.folder.set_aside(name, self.plan.earlier.pop(name, self.plan.attack_set))
        self.sweeps.pop(name, None)
        self.folder.save_plan(self.plan)
        return False

    def _keep_current(self, name: str) -> None:
        """Write a stored sweep's report again if it would disagree with its row."""
        manifest, results = self.sweeps[name]
        verdict = summarise(manifest, board_of(manifest, results)).verdict
        if (self._folder(name).summary() or {}).get("verdict") != verdict:
            self._undrawn.append(name)

    def _write_up(self, name: str) -> None:
        folder, (manifest, results) = self._folder(name), self.sweeps[name]
        board = board_of(manifest, results)
        write_report(folder, board, write_records(folder, manifest, board))
        manifest.finished = board.finished
        folder.save_manifest(manifest)

    def _show_progress(self) -> None:
        """The jobs that are left count every attack, so the estimate falls as defences do."""
        running = self._driver.open
        if SURVEY in running:
            return
        done = sum(len(results) for _, results in self.sweeps.values())
        left = sum(map(_jobs_left, running.values()))
        total = len(self.inputs) - 1
        unknown = {parts_of(name)[0] for name in running.keys() - self._driver.settled}
        note = f"{total - len(unknown)} of {total} outcomes known"
        if left and done >= LEAST_JOBS:
            minutes = self._countdown.minutes(self._seconds_left(), time.monotonic())
            note += f"; about {minutes} min left"
        if self._shown != (done, left):
            self._shown = done, left
            self.progress.update("audit", done, done + left, note)

    def _seconds_left(self) -> float:
        """A sweep's jobs take as long as its own so far, or as everybody's while it has few."""
        work, every = 0.0, [r for _, results in self.sweeps.values() for r in results.values()]
        usual = fmean(result.finished - result.started for result in every)
        for schedule in self._driver.open.values():
            own = [result.finished - result.started for result in schedule.results.values()]
            work += _jobs_left(schedule) * fmean([*own, *[usual] * LEAST_JOBS])
        return work / max(1, self._driver.placement.slots)


def _jobs_left(schedule: Schedule) -> int:
    """About how many jobs a sweep has still to run, unless its defence holds."""
    search, board = schedule.config.search, schedule.board()
    fresh = search.confirm if search.confirm_broken is None else search.confirm_broken
    jobs = max(0, board.asked - len(board.trials)) + len(board.missing(board.follow_ups()))
    jobs += 0 if board.winner else fresh + search.race_seeds
    return jobs + (fresh if search.fewest_clients and not board.confirmed else 0)
