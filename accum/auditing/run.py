"""An audit under way: the survey, and then a sweep for each defence, all on one Ray."""

from collections.abc import Callable
from contextlib import ExitStack
from statistics import fmean

from accum.auditing.outcome import BROKEN
from accum.auditing.page import write_audit_report
from accum.auditing.planning import survey_sweep
from accum.auditing.summary import row_of, rows_of, write_audit
from accum.config.schema import Config
from accum.errors import AccumError
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.summary import summarise
from accum.outcome import Outcome
from accum.progress import Progress, now_and_then
from accum.redaction import redact
from accum.reporting.outputs import sweep_page, write_records, write_report
from accum.reporting.page import write_page
from accum.runtime.inputs import Inputs
from accum.search.driver import Driver
from accum.search.resuming import Resumption
from accum.signals import Signals
from accum.store.folder import SURVEY, AuditFolder, Folder
from accum.store.records import Manifest, Plan, Result

SweepFor = Callable[[str, Outcome], Config]
"""The sweep of a defence, given the survey's outcome."""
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
        self.sweeps: dict[str, tuple[Manifest, dict[str, Result]]] = {
            name: (sweep.manifest(), sweep.results())
            for name in plan.sweeps
            if (sweep := folder.sweep_of(name)).manifest_file.exists()
        }
        self._driver, self._locks = Driver(inputs[SURVEY].data, progress, self._ended), ExitStack()
        self._shown = (0, 0)

    def run(self, address: str | None, signals: Signals) -> None:
        show = now_and_then(self._show_progress, PROGRESS_SECONDS)
        refresh = now_and_then(lambda: write_audit(self.folder, self.plan, self.sweeps))

        def tick() -> None:
            show()
            refresh()

        sources = dict(pair for inputs in self.inputs.values() for pair in inputs.sources)
        with self._locks, self._driver as driver:
            # Nothing else can run without the survey, so its failures are always tried again.
            self._schedule(SURVEY, self._opened(SURVEY, survey_sweep(self.victim)), True)
            resources, usage = self.victim.resources, self.plan.usage
            driver.run(tuple(sources.items()), resources, address, signals, usage, tick)
        self._show_progress()

    def conclude(self) -> None:
        """After a signal there are only seconds left, so unfinished sweeps get no figure files."""
        self.folder.save_plan(self.plan)  # with the workers' time
        write_audit_report(self.folder, write_audit(self.folder, self.plan, self.sweeps))
        for name in self._driver.open.keys() - {SURVEY}:
            folder, (manifest, results) = self._folder(name), self.sweeps[name]
            summary = write_records(folder, manifest, board := Leaderboard.of(manifest, results))
            write_page(sweep_page(folder, board, summary), folder.path / "report.html")

    def _folder(self, name: str) -> Folder:
        return Folder(self.folder.shown / SURVEY) if name == SURVEY else self.folder.sweep_of(name)

    def _opened(self, name: str, config: Config) -> Resumption:
        self._locks.enter_context((folder := self._folder(name)).driving())
        return Resumption(config, folder, _Relayed(self.progress, None if name == SURVEY else name))

    def _schedule(self, name: str, opening: Resumption, retry_failed: bool) -> None:
        manifest, results = opening.manifest(self.inputs[name]), opening.results
        if name != SURVEY:
            self.sweeps[name] = manifest, results
            manifest.accuracy_clean = self._survey.accuracy_clean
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
        self._write_up(name)
        row = rows_of(self.folder, self.plan, self.sweeps, [name])[name]
        drop = f", {row.attack} drops {row.harm:z.1f}" if row.attack else ""
        self.progress.notice(f"{name}: {f'failed: {error}' if error else row.outcome + drop}")

    def _surveyed(self, error: AccumError | None) -> None:
        found = [result.outcome for result in self._folder(SURVEY).results().values()]
        if error or not (found and found[0]):
            raise error or AccumError(f"the clean rounds failed; see {self._folder(SURVEY).log}")
        self._survey = found[0]
        # A changed config is refused before any sweep has been touched.
        names = [name for name in self.inputs if name != SURVEY and not self._stands(name)]
        openings = {n: self._opened(n, self.sweep_for(n, self._survey)) for n in names}
        for name, opening in openings.items():
            self.plan.errors.pop(name, None)
            if opening.finished(self.retry_failed):
                self._keep_current(name)
            else:
                self._schedule(name, opening, self.retry_failed)
        self.folder.save_plan(self.plan)

    def _stands(self, name: str) -> bool:
        """Whether earlier attacks have broken it. If they have not, it starts anew."""
        if name not in self.plan.earlier:
            return False
        if row_of(self.folder, self.plan, self.sweeps, name).outcome == BROKEN:
            self._keep_current(name)
            return True
        self.folder.set_aside(name, self.plan.earlier.pop(name))
        self.sweeps.pop(name, None)
        self.folder.save_plan(self.plan)
        return False

    def _keep_current(self, name: str) -> None:
        """A stored report must not disagree with its row."""
        manifest, results = self.sweeps[name]
        verdict = summarise(manifest, Leaderboard.of(manifest, results)).verdict
        if (self._folder(name).summary() or {}).get("verdict") != verdict:
            self._write_up(name)

    def _write_up(self, name: str) -> None:
        folder, (manifest, results) = self._folder(name), self.sweeps[name]
        board = Leaderboard.of(manifest, results)
        write_report(folder, board, write_records(folder, manifest, board))
        manifest.finished = board.finished
        folder.save_manifest(manifest)

    def _show_progress(self) -> None:
        """The jobs that are left count every attack, so the estimate falls as defences do."""
        running = self._driver.open
        if SURVEY in running:
            return
        done = sum(len(results) for _, results in self.sweeps.values())
        left = sum(schedule.left for schedule in running.values())
        note = f"{len(self.inputs) - 1 - len(running)} of {len(self.inputs) - 1} defences done"
        if left and done >= LEAST_JOBS:
            note += f"; about {max(1, round(self._seconds_left() / 60))} min left"
        if self._shown != (done, left):
            self._shown = done, left
            self.progress.update("audit", done, done + left, note)

    def _seconds_left(self) -> float:
        """Each sweep's jobs take as long as its latest ones, or as everybody's until it has any."""
        every = [result for _, results in self.sweeps.values() for result in results.values()]
        work = 0.0
        for schedule in self._driver.open.values():
            latest = sorted(schedule.results.values(), key=lambda r: r.finished)[-LEAST_JOBS:]
            work += schedule.left * fmean(r.finished - r.started for r in latest or every)
        return work / max(1, self._driver.placement.slots)
