"""A sweep from its config to its folder, whether new, interrupted or finished."""

import errno
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.api.logs import logging_to
from accum.config.loading import ConfigSource, load_config, locate
from accum.config.schema import Config
from accum.config.space import trial_count
from accum.errors import AccumError, InputError
from accum.progress import Progress
from accum.redaction import redact
from accum.signals import Signals
from accum.tracking import identity
from accum.tracking.folder import Folder
from accum.tracking.leaderboard import Leaderboard
from accum.tracking.mirror import Mirror, is_current
from accum.tracking.records import MANIFEST_VERSION, Manifest, Result, experiment_of

if TYPE_CHECKING:
    from accum.search.driver import Inputs

REFRESH_SECONDS = 20.0
MIRROR_GRACE_SECONDS = 3.0


def default_folder(config: ConfigSource) -> Path:
    return Path("runs") / ("sweep" if isinstance(config, Mapping) else locate(config).stem)


def sweep(
    config: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    trials: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
) -> dict[str, Any]:
    """Run, resume or extend a sweep, and return its ``summary.json``."""
    more = {} if trials is None else {"search.trials": trials}
    read = partial(load_config, config, {**(overrides or {}), **more})
    loaded, progress = read(None), progress or Progress()
    for key in overrides or {}:
        if names := [str(case.name) for case in loaded.search.all_cases if key in case.fixed]:
            progress.notice(f"These cases keep their own {key}: {', '.join(names)}.")
    loaded.tracking.check()
    folder = Folder(default_folder(config) if out is None else Path(out))
    try:
        with Signals() as signals:
            return _Sweep(loaded, folder, address, signals, progress, retry_failed).run(read)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise AccumError(
            f"the disk is full ({error.strerror}: {error.filename or folder.path}). Finished "
            "trials are safe; free some space and run the same command again"
        ) from None


class _Sweep:
    def __init__(
        self,
        config: Config,
        folder: Folder,
        address: str | None,
        signals: Signals,
        progress: Progress,
        retry_failed: bool,
    ) -> None:
        self.config, self.folder, self.address = config, folder, address
        self.signals, self.progress, self.uri = signals, progress, config.tracking.mlflow_uri
        self.retry_failed = retry_failed
        self.results: dict[str, Result] = {}

    def run(self, read: Callable[[int], Config]) -> dict[str, Any]:
        """``read`` loads the config again, as of a version, if it states none."""
        folder, existed = self.folder, self.folder.path.exists()
        self._check_locks()
        # Bad data must leave no folder, and a second driver must not wait for the data to load.
        inputs = None if folder.find_manifest() else self._inputs()
        with folder.driving():
            stored, stamp = folder.find_manifest(), identity.stamp(self.config)
            self.results = folder.results()
            if stored and self._starts_again(stored, stamp):
                stored = None
            if stored:
                self._read_as(stored.config.format_version, read)
                self.config = identity.continuing(stored.config, self.config, self.progress.notice)
                self._refuse(identity.differences(stored.config, self.config))
                if stored.stamp == stamp and (summary := self._already_finished(stored)):
                    return summary
            inputs = inputs or self._inputs()
            manifest = self._manifest(stored, inputs, stamp)
            try:
                return self._drive(manifest, inputs)
            except InputError:
                if not folder.result_keys():
                    folder.discard(keep_folder=existed)
                raise

    def _check_locks(self) -> None:
        if not (self.uri and self.config.tracking.optuna_url):
            self.folder.require_locks()
        elif self.folder.missing_locks():
            self.progress.notice(
                f"{self.folder.shown} has no file locks, so nothing keeps a second sweep out of it."
            )

    def _read_as(self, version: int, read: Callable[[int], Config]) -> None:
        if version != self.config.format_version and (old := read(version)) != self.config:
            self.config = old
            self.progress.notice(
                f"This folder began under format_version: {version}, so the config is read with "
                "that version's defaults. Use another --out for the current ones."
            )

    def _starts_again(self, stored: Manifest, stamp: str) -> bool:
        """With nothing measured yet, a corrected config or model takes the folder over."""
        changed = stored.stamp != stamp or identity.differences(stored.config, self.config)
        measured = any(result.outcome for result in self.results.values())
        return not measured and bool(changed or self.results)

    def _inputs(self) -> "Inputs":
        from accum.search.connection import chosen_address
        from accum.search.driver import Inputs

        self.address = chosen_address(self.address)
        return Inputs(self.config, self.progress)

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"{self.folder.shown} holds results of another config; use another --out, or "
                "undo:\n  " + "\n  ".join(changes)
            )

    def _already_finished(self, stored: Manifest) -> dict[str, Any] | None:
        folder, search, summary = self.folder, self.config.search, self.folder.summary()
        same = stored.config.search.model_copy(update={"trials": search.trials}) == search
        needed = ["points.csv", "report.html", "pareto.png"]
        if summary and summary.get("best"):
            needed.append("best.yaml")
        if not self.config.tracking.optuna_url:
            needed.append("optuna.db")
        if not (
            stored.finished
            and stored.format_version == MANIFEST_VERSION  # or its summary is out of date
            and same
            and not (self.retry_failed and any(r.error for r in self.results.values()))
            and stored.trials >= trial_count(self.config)
            and all((folder.path / name).exists() for name in needed)
            and Leaderboard.of(stored, self.results).finished
        ):
            return None
        if summary and not is_current(folder, self.uri):
            self._finish_mirror(Mirror(folder, self.uri))
        return summary

    def _manifest(self, stored: Manifest | None, inputs: "Inputs", stamp: str) -> Manifest:
        kept: dict[str, Any] = {"tracking.uri": None, "tracking.storage": None}
        experiments = set[str]()
        if stored:
            changed = [
                key
                for key, value in inputs.fingerprints.items()
                if stored.fingerprints.get(key) != value
            ]
            self._refuse([f"{key}: its content has changed" for key in changed])
            # The thread count decides the order of sums. Ray still reserves the new number of CPUs.
            kept["resources.cpus"] = stored.config.resources.cpus
            if kept["resources.cpus"] != self.config.resources.cpus:
                self.progress.notice(
                    f"Trials keep {kept['resources.cpus']} threads, so that all replay alike."
                )
            kept["resources.tf32"] = tf32 = stored.config.resources.tf32
            if tf32 != self.config.resources.tf32:
                self.progress.notice(
                    f"Trials keep resources.tf32: {str(tf32).lower()}, so that all replay alike."
                )
            experiments = {*stored.former_experiments, experiment_of(stored.config)}
        else:
            self.folder.clear()
            self.results.clear()
        manifest = Manifest(
            id=stored.id if stored else uuid.uuid4().hex,
            config=self.config.updated(kept),
            trials=trial_count(self.config),
            fingerprints=inputs.fingerprints,
            stamp=stamp,
            contents=inputs.contents,
            former_experiments=sorted(experiments - {experiment_of(self.config)}),
            accuracy_clean=stored.accuracy_clean if stored else None,
        )
        self.folder.save_manifest(manifest)
        self.folder.sweep_up()
        return manifest

    def _drive(self, manifest: Manifest, inputs: "Inputs") -> dict[str, Any]:
        from accum.reporting.outputs import write_records, write_report
        from accum.search.driver import drive

        folder, due = self.folder, 0.0

        def board() -> Leaderboard:
            return Leaderboard.of(manifest, self.results)

        def refresh() -> None:
            """Keep the summary fresh, in no more than a fiftieth of the driver's time."""
            nonlocal due
            if (started := time.monotonic()) >= due:
                write_records(folder, manifest, board())
                due = started + max(REFRESH_SECONDS, 50 * (time.monotonic() - started))

        def conclude() -> dict[str, Any]:
            summary = write_records(folder, manifest, final := board())
            write_report(folder, final, summary)
            return summary

        with ExitStack() as stack:
            stack.enter_context(logging_to(folder.log))
            mirror = Mirror(folder, self.uri)
            stack.callback(mirror.stop)
            try:
                drive(
                    folder,
                    manifest,
                    self.results,
                    inputs,
                    self.config,
                    self.address,
                    self.signals,
                    self.progress,
                    refresh,
                    self.retry_failed,
                )
                self.signals.check()
                summary = conclude()
            except BaseException:
                if self.results or self.signals.received:
                    with suppress(OSError):
                        conclude()
                        mirror.finish(MIRROR_GRACE_SECONDS if self.signals.received else 30)
                self.signals.check()
                raise
            manifest.finished = True
            folder.save_manifest(manifest)
            self._finish_mirror(mirror)
        return summary

    def _finish_mirror(self, mirror: Mirror) -> None:
        if not mirror.finish():
            self.progress.notice(
                f"MLflow ({redact(self.uri or 'mlflow.db')}) does not have every run yet; "
                "sweep.log says why. Run the same command again to send the rest."
            )
