"""A sweep from its config to its folder, whether new, interrupted or finished."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.api.call import Call
from accum.api.recording import catch_up, check_locks, explaining_full_disk, recorded
from accum.config.loading import ConfigSource, locate
from accum.config.schema import DECIDED, Config
from accum.errors import AccumError, InputError
from accum.evaluation.procedure.boards import board_of
from accum.progress import Progress, now_and_then, usual_progress
from accum.search.resuming import Resumption
from accum.signals import Signals
from accum.store.folder import Folder
from accum.store.records import Manifest, Result

if TYPE_CHECKING:
    from torch import nn

    from accum.runtime.inputs import Inputs


def default_folder(config: ConfigSource) -> Path:
    return Path("runs") / ("sweep" if isinstance(config, Mapping) else locate(config).stem)


def sweep(
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    model: "nn.Module | None" = None,
    data: object = None,
    out: str | PathLike[str] | None = None,
    trials: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
) -> dict[str, Any]:
    """Search for the worst attack, and confirm it on fresh seeds. The same call resumes.

    Args:
        config: A YAML file, a preset's name, or a dict.
        overrides: Dotted keys that replace the config's.
        model: A live ``nn.Module``, which counts as trained and is left as it is.
        data: What a ``data.factory`` would return: a ``Dataset`` or ``(x, y)``, or a dict of these
            under ``train`` and ``test``.
        out: The sweep's folder. Default: ``runs/NAME``, or ``runs/sweep`` for a dict.
        trials: The trials in all, in place of ``search.trials``. More extend a finished sweep.
        address: A Ray cluster's ``host:port``, or ``auto``. Default: a private Ray.
        progress: Receives the progress and the notices.
        retry_failed: Run the trials that failed again.

    Returns:
        The content of ``summary.json``.

    Example:
        >>> summary = accum.sweep("demo", {"seed": 1}, out="runs/one", trials=12)
        >>> print(summary["verdict"])
    """
    more = {} if trials is None else {"search.trials": trials}
    call = Call({} if config is None else config, {**(overrides or {}), **more}, model, data)
    loaded, progress = call.settings, progress or usual_progress()
    for key in overrides or {}:
        if names := [str(case.name) for case in loaded.search.all_cases if key in case.fixed]:
            progress.notice(f"These cases keep their own {key}: {', '.join(names)}.")
    loaded.tracking.check()
    folder = Folder(default_folder(call.source) if out is None else Path(out))
    with explaining_full_disk(folder), Signals() as signals:
        return _Sweep(loaded, folder, address, signals, progress, retry_failed).run(call)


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

    def run(self, call: Call) -> dict[str, Any]:
        folder, existed = self.folder, self.folder.path.exists()
        check_locks(self.config, folder, self.progress)
        # Bad data must leave no folder, and a second driver must not wait for the data to load.
        inputs = None
        if (stored := folder.find_manifest()) and folder.result_keys():
            call.continuing(stored, folder, self.progress.notice)
        elif not stored:
            self.config = call.config()
            inputs = self._inputs(call)
            decided = {key: inputs.config.get(key) for key in DECIDED}
            call.overrides |= {key: v for key, v in decided.items() if v != self.config.get(key)}
        with folder.driving():
            opening = Resumption(call.config(), folder, self.progress, call.config)
            self.config, self.results = opening.config, opening.results
            if summary := opening.finished(self.retry_failed):
                catch_up(folder, self.uri, self.progress)
                return summary
            inputs = inputs or self._inputs(call)
            opening.config = self.config = inputs.config
            manifest = opening.manifest(inputs)
            try:
                return self._drive(manifest, inputs)
            except InputError:
                if not folder.result_keys():
                    folder.discard(keep_folder=existed)
                raise

    def _inputs(self, call: Call) -> "Inputs":
        from accum.runtime.connection import chosen_address
        from accum.runtime.inputs import inputs_of

        self.address = chosen_address(self.address)
        return inputs_of(self.config, call.given, self.progress, self.address)

    def _drive(self, manifest: Manifest, inputs: "Inputs") -> dict[str, Any]:
        from accum.reporting.outputs import write_records, write_report
        from accum.search.driver import Driver

        folder, given, results = self.folder, self.config, self.results

        def conclude() -> None:
            folder.save_manifest(manifest)  # with the workers' time
            board = board_of(manifest, results)
            write_report(folder, board, write_records(folder, manifest, board))

        refresh = now_and_then(lambda: write_records(folder, manifest, board_of(manifest, results)))
        with recorded(folder, self.uri, self.signals, self.progress, conclude, results.__len__):
            with Driver(inputs.data, self.progress, _raise) as driver:
                url = given.tracking.optuna_url
                driver.add("", folder, manifest, results, url, self.progress, self.retry_failed)
                driver.run(
                    inputs.sources, given.resources, self.address, self.signals, manifest.usage,
                    refresh,
                )  # fmt: skip
            self.signals.check()
            conclude()
            manifest.finished = True
            folder.save_manifest(manifest)
        return folder.summary() or {}


def _raise(name: str, error: AccumError | None) -> None:
    if error:
        raise error
