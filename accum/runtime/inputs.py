"""The user's data and code, read and checked before anything is created."""

import hashlib
from functools import cached_property
from pathlib import Path

from accum.config.schema import Config
from accum.config.space import extremes, user_factories
from accum.data.contents import contents_of
from accum.data.loading import load_dataset
from accum.errors import InputError
from accum.models.user.preflight import Preflight, noted
from accum.plugins import Sources, local_sources, source_digest
from accum.progress import Progress
from accum.simulation.experiment import check_fit


class VictimFiles:
    """One victim's data and model. Configs that share this have them read and checked once."""

    def __init__(self, config: Config, progress: Progress) -> None:
        self.config, self.progress, self._said = config, progress, set[str]()
        self.data = load_dataset(config.data)
        self.preflight = Preflight(self.data)

    def tell(self, notice: str) -> None:
        if notice not in self._said:
            self._said.add(notice)
            self.progress.notice(notice)

    @cached_property
    def fingerprints(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {"data": self.data.fingerprint}
        if self.config.model.checkpoint:
            with Path(self.config.model.checkpoint).open("rb") as file:
                found["model.checkpoint"] = hashlib.file_digest(file, "sha256").hexdigest()
        return found


class Inputs:
    """What one sweep reads. It keeps no model in memory."""

    def __init__(
        self, config: Config, progress: Progress, files: VictimFiles | None = None
    ) -> None:
        files = files or VictimFiles(config, progress)
        self.data, variants = files.data, list(extremes(config))
        for variant in variants:
            check_fit(variant, self.data)
        found = (text for variant in variants for text in files.preflight.check(variant))
        for text in (notices := list(dict.fromkeys(found))):
            files.tell(text)
        self.contents = noted(contents_of(config, self.data), notices)
        self.sources = sources_of(config)
        self.fingerprints = files.fingerprints | {
            f"the module of {spec}": source_digest(spec) for spec in user_factories(config)
        }


def sources_of(config: Config) -> Sources:
    sources: dict[str, bytes] = {}
    for spec in user_factories(config):
        if spec.startswith("__main__:"):
            raise InputError(f"{spec}: workers cannot import __main__; move it to a module")
        sources |= local_sources(spec)
    return tuple(sources.items())
