"""The user's data and code, read and checked before anything is created."""

import hashlib
from functools import cached_property, partial
from pathlib import Path

from accum.config.schema import RATE, Config
from accum.config.space import extremes, user_factories
from accum.errors import InputError
from accum.models.checkpoint_files import files_of
from accum.models.user.factory import blueprint
from accum.models.user.preflight import Preflight, noted
from accum.plugins import Sources, local_sources, source_digest
from accum.progress import Progress
from accum.runtime.preparing import OnWorkers
from accum.simulation.experiment import check_fit
from accum.simulation.preparation import Given, Preparation
from accum.simulation.soundness import with_stable_rate
from accum.store.migrations import FROZEN


class VictimFiles:
    """One victim's data and model. Configs that share this have them read and checked once."""

    def __init__(
        self,
        config: Config,
        progress: Progress,
        given: Given | None = None,
        whole: bool = False,
        address: str | None = None,
    ) -> None:
        self.progress, self._said, given = progress, set[str](), given or Given()
        with OnWorkers(address, partial(sources_of, config), progress) as compute:
            self.prepared = Preparation(config, given, progress, whole, compute)
            self.config = config = self.prepared.config
            self.data, self.notices = self.prepared.data, self.prepared.notices
            self.preflight, self.checked = Preflight(self.data), False
            if RATE in given.unset:
                check_fit(first := next(iter(extremes(config))), self.data)
                self.preflight.check(first)
                stable, lowered = with_stable_rate(first, self.data, progress, compute)
                self.config = config.updated({"victim.lr": stable.victim.lr})
                self.notices += lowered
                self._said.update(lowered)

    def tell(self, notice: str) -> None:
        if notice not in self._said:
            self._said.add(notice)
            self.progress.notice(notice)

    @cached_property
    def fingerprints(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {"data": self.data.fingerprint}
        if frozen := self.prepared.frozen_digest:
            found[FROZEN] = frozen
        if self.config.model.checkpoint:
            digest = hashlib.sha256()
            for path in files_of(Path(self.config.model.checkpoint)):
                with path.open("rb") as file:
                    hashlib.file_digest(file, lambda: digest)
            found["model.checkpoint"] = digest.hexdigest()
        return found

    @cached_property
    def answers(self) -> dict[str, list[list[float]]]:
        """What the user's model computes, keyed by the shape of its inputs. That shape changes if
        the frozen first layers are computed in advance."""
        if not (spec := self.config.model.factory):
            return {}
        return {str(self.data.shape): blueprint(spec, self.data).sums}


class Inputs:
    """What one sweep reads. It keeps no model in memory."""

    def __init__(
        self, config: Config, progress: Progress, files: VictimFiles | None = None
    ) -> None:
        files = files or VictimFiles(config, progress)
        self.config, self.data, variants = config, files.data, list(extremes(config))
        for variant in variants:
            check_fit(variant, self.data)
        found = (text for variant in variants for text in files.preflight.check(variant))
        for text in (notices := list(dict.fromkeys([*files.notices, *found]))):
            files.tell(text)
        if config.model.factory and not files.checked:
            files.progress.update("model", 2, 2)
        files.checked = True
        self.contents = noted(files.prepared.contents(config), notices)
        self.answers = files.answers
        self.sources = sources_of(config)
        self.fingerprints = files.fingerprints | {
            f"the module of {spec}": source_digest(spec) for spec in user_factories(config)
        }


def inputs_of(config: Config, given: Given, progress: Progress, address: str | None) -> Inputs:
    """Read a sweep's inputs. Their ``config`` has the defaults that the model decided."""
    files = VictimFiles(config, progress, given, address=address)
    return Inputs(files.config, progress, files)


def sources_of(config: Config) -> Sources:
    sources: dict[str, bytes] = {}
    for spec in user_factories(config):
        if spec.startswith("__main__:"):
            raise InputError(f"{spec}: workers cannot import __main__; move it to a module")
        sources |= local_sources(spec)
    return tuple(sources.items())
