"""The user's data and code, read and checked before anything is created."""

import hashlib
from pathlib import Path

from accum.config.schema import Config
from accum.config.space import extremes, user_factories
from accum.data.contents import contents_of
from accum.data.dataset import Dataset
from accum.data.loading import load_dataset
from accum.errors import InputError
from accum.models.burn_in import initial
from accum.models.user.preflight import needs_of, noted, preflight
from accum.plugins import local_sources, source_digest
from accum.progress import Progress
from accum.simulation.experiment import check_fit


class Inputs:
    def __init__(self, config: Config, progress: Progress, data: Dataset | None = None) -> None:
        self.data = data or load_dataset(config.data)
        self.fingerprints: dict[str, str | None] = {"data": self.data.fingerprint}
        # What a model must be able to do depends on the attack and the defence, not their numbers.
        distinct: dict[tuple[object, ...], Config] = {}
        for variant in extremes(config):
            check_fit(variant, self.data)
            distinct.setdefault(needs_of(variant), variant)
        found = (text for variant in distinct.values() for text in preflight(variant, self.data))
        for text in (notices := list(dict.fromkeys(found))):
            progress.notice(text)
        initial(config, self.data)
        self.contents = noted(contents_of(config, self.data), notices)
        sources: dict[str, bytes] = {}
        for spec in user_factories(config):
            if spec.startswith("__main__:"):
                raise InputError(f"{spec}: workers cannot import __main__; move it to a module")
            self.fingerprints[f"the module of {spec}"] = source_digest(spec)
            sources |= local_sources(spec)
        self.sources = tuple(sources.items())
        if config.model.checkpoint:
            with Path(config.model.checkpoint).open("rb") as file:
                self.fingerprints["model.checkpoint"] = hashlib.file_digest(
                    file, "sha256"
                ).hexdigest()
