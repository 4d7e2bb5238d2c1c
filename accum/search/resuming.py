"""Whether a config may go on with what a sweep folder holds, and under which manifest."""

import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from accum.config import versions
from accum.config.schema import Config
from accum.config.space import learns, parallel_of, trial_count
from accum.errors import InputError
from accum.evaluation.procedure.boards import board_of
from accum.progress import Progress
from accum.store import identity, migrations
from accum.store.folder import Folder
from accum.store.records import PROCEDURE, Manifest, Usage, experiment_of

if TYPE_CHECKING:
    from accum.runtime.inputs import Inputs


class Resumption:
    """Make it while driving the folder. ``read`` loads the config again as of a version, which
    matters if it states none."""

    def __init__(
        self,
        config: Config,
        folder: Folder,
        progress: Progress,
        read: Callable[[int], Config] | None = None,
    ) -> None:
        self.config, self.folder, self.progress = config, folder, progress
        self.stored, self.stamp = folder.find_manifest(), identity.stamp(config)
        self.results = folder.results()
        if self.stored and self._starts_again(self.stored):
            self.stored = None
        if stored := self.stored:
            if read:
                self.config = versions.as_begun(config, stored.config, read, progress.notice)
            self.config = migrations.continuing(stored.config, self.config, progress.notice)
            began = migrations.as_named_now(stored, self.config)
            self._refuse(identity.differences(began, self.config))
            self._keep_parallel(stored.config.search.parallel)

    def _keep_parallel(self, stored: int | None) -> None:
        """The default grows with the trials, but the earlier ones were proposed under this."""
        if stored is not None:
            if learns(self.config) and stored != parallel_of(self.config):
                self.progress.notice(f"This folder keeps search.parallel: {stored}.")
            self.config = self.config.updated({"search.parallel": stored})

    def _starts_again(self, stored: Manifest) -> bool:
        """With nothing measured yet, a corrected config or model takes the folder over."""
        changed = stored.stamp != self.stamp or identity.differences(stored.config, self.config)
        measured = any(result.outcome for result in self.results.values())
        return not measured and bool(changed or self.results)

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"{self.folder.shown} holds results of another config; use another --out, or "
                "undo:\n  " + "\n  ".join(changes)
            )

    def _refuse_former_guard(self, stored: Manifest) -> None:
        wanted = stored.model_copy(
            update={"config": self.config, "trials": trial_count(self.config)}
        )
        if migrations.has_former_guard(self.results):
            board = board_of(wanted, self.results)
            if not (
                board.finished or (board.early_winner and not board.missing(board.follow_ups()))
            ):
                raise InputError(
                    f"{self.folder.shown} holds runs of an earlier guard, which checked every "
                    "step. `accum report` still reads them; use another --out for today's guard"
                )

    def finished(self, retry_failed: bool) -> dict[str, Any] | None:
        """The summary, if nothing is left to run or to write."""
        stored, folder, search = self.stored, self.folder, self.config.search
        if not stored or stored.stamp != self.stamp:
            return None
        summary, board = folder.summary(), board_of(stored, self.results)
        same = stored.config.search.model_copy(update={"trials": search.trials}) == search
        needed = ["points.csv", "report.html", "pareto.png"]
        if summary and summary.get("best"):
            needed.append("best.yaml")
        if not self.config.tracking.optuna_url:
            needed.append("optuna.db")
        if not (
            stored.finished
            and not migrations.needs_new_summary(stored)
            and same
            and not (retry_failed and any(r.error for r in self.results.values()))
            and (stored.trials >= trial_count(self.config) or board.early_winner)
            and all((folder.path / name).exists() for name in needed)
            and board.finished
        ):
            return None
        return summary

    def manifest(self, inputs: "Inputs") -> Manifest:
        """Check that the inputs are those that the folder began with, and save the manifest."""
        stored = self.stored
        kept: dict[str, Any] = {"tracking.uri": None, "tracking.storage": None}
        kept["search.parallel"] = parallel_of(self.config)
        experiments = set[str]()
        if stored:
            self._refuse_former_guard(stored)
            changed = [
                key
                for key, value in inputs.fingerprints.items()
                if stored.fingerprints.get(key, value if key == migrations.FROZEN else None)
                != value
            ]
            self._refuse([f"{key}: its content has changed" for key in changed])
            for key in stored.answers.keys() & inputs.answers.keys():
                if identity.answers_differ(stored.answers[key], inputs.answers[key]):
                    self._refuse(["the model: it computes something else from the same weights"])
            # The thread count decides the order of sums. Ray still reserves the new number of CPUs.
            kept["resources.cpus"] = stored.config.resources.cpus
            if kept["resources.cpus"] != self.config.resources.cpus:
                self.progress.notice(
                    f"Trials keep {kept['resources.cpus']} threads, so that all replay alike."
                )
            for key in ("resources.tf32", "resources.precision"):
                kept[key] = stored.config.get(key)
                if kept[key] != self.config.get(key):
                    self.progress.notice(
                        f"Trials keep {key}: {str(kept[key]).lower()}, so that all replay alike."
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
            answers=inputs.answers | (stored.answers if stored else {}),
            stamp=self.stamp,
            contents=inputs.contents,
            former_experiments=sorted(experiments - {experiment_of(self.config)}),
            accuracy_clean=stored.accuracy_clean if stored else None,
            usage=stored.usage if stored else Usage(),
            procedure=stored.procedure if stored else PROCEDURE,
        )
        self.folder.save_manifest(manifest)
        self.folder.sweep_up()
        return manifest
