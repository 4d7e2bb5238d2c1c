"""One call of the API: its config, any live model or data, and a folder's earlier choices."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from accum.config import versions
from accum.config.fields import with_defaults
from accum.config.loading import ConfigSource, load_config, locate, read_file
from accum.config.overrides import override_key
from accum.config.schema import DECIDED, EPOCHS, GUARDS_METRIC, METRIC, RATE, Config
from accum.config.victim import GIVEN
from accum.errors import InputError
from accum.store import migrations
from accum.store.folder import Folder
from accum.store.records import Manifest, Plan

if TYPE_CHECKING:
    from accum.simulation.preparation import Given

UNKNOWN = GIVEN + 16 * "0"


class Call:
    """``overrides`` name what is live by its digest, so a config says which model it is of."""

    def __init__(
        self,
        source: ConfigSource,
        overrides: Mapping[str, Any] | None,
        model: object = None,
        data: object = None,
    ) -> None:
        self.source, self._model, self._data = source, model, data
        self.overrides = {override_key(key): value for key, value in (overrides or {}).items()}
        self.is_live, self._live = model is not None or data is not None, dict[str, Any]()
        for key, given in (("model", model), ("data", data)):
            if given is not None:
                if self.overrides.get(f"{key}.factory"):
                    raise InputError(f"give {key}= or {key}.factory, not both")
                self.overrides[f"{key}.factory"] = UNKNOWN
        self.settings = load_config(source, self.overrides)
        """The config before anything live is read, since a folder may say how to read it."""

    def _read(self) -> dict[str, Any]:
        found = self._live
        if self._model is not None and "model" not in found:
            from accum.models.user.template import of_live

            found["model"] = template = of_live(self._model)
            self.overrides["model.factory"] = GIVEN + template.digest[:16]
        if self._data is not None and "data" not in found:
            from accum.data.loading import given_source
            from accum.data.splits import digest_of

            settings = load_config(self.source, self.overrides).data
            found["data"] = read = given_source(self._data, settings, "data=")
            self.overrides["data.factory"] = GIVEN + digest_of(read)[:16]
        return found

    def config(self, version: int | None = None) -> Config:
        self._read()
        return load_config(self.source, self.overrides, version)

    @property
    def given(self) -> "Given":
        from accum.simulation.preparation import Given

        unset = DECIDED if versions.follows_its_inputs(self.settings) else [RATE]
        return Given(**self._read(), unset=frozenset(filter(self.leaves_out, unset)))

    def continuing(
        self, record: Manifest | Plan, first: Folder, notice: Callable[[str], None]
    ) -> None:
        """Go on with what was decided when a folder began, where the call does not say. ``first``
        is the sweep that holds its burn-in."""
        stored = record.config
        for key in ("data.kind", "data.keep", "data.per_class", METRIC, GUARDS_METRIC):
            if stored.get(key) not in (None, []) and self.leaves_out(key):
                self.overrides[key] = stored.get(key)
        config = self.config()
        if self._model is not None and migrations.names_live_model_by_code(record):
            self._check_weights(first)
        stored = migrations.as_named_now(record, config)
        own = config.model.factory or config.model.checkpoint
        if not own or stored.model.factory != config.model.factory:
            return
        same_optimiser = stored.victim.optimiser == config.victim.optimiser
        for key in filter(self.leaves_out, [EPOCHS, *([RATE] if same_optimiser else [])]):
            self.overrides[key] = stored.get(key)
            if stored.get(key) != config.get(key):
                notice(f"This folder keeps {key}: {stored.get(key):g}.")

    def _check_weights(self, first: Folder) -> None:
        """With no burn-in, the folder's own copy of the weights shows if this is the same model."""
        from accum.models.burn_in import unsealed

        if (
            (kept := unsealed(first.burn_in))
            and not kept.epoch
            and not self.settings.model.checkpoint
        ):
            own = list(self._live["model"].unpacked().state_dict().values())
            for tensor in kept.state.values():
                if not any(tensor.equal(each.to(tensor.dtype)) for each in own):
                    raise InputError(
                        f"model= differs from the model that {first.shown} began with; use another "
                        "--out"
                    )

    def leaves_out(self, key: str) -> bool:
        source, (block, name) = self.source, key.split(".")
        values = source if isinstance(source, Mapping) else read_file(locate(source))[0]
        blocks = ({block: self.overrides.get(block)}, values)
        unset = all(with_defaults(each, {key: ...})[block].get(name) is ... for each in blocks)
        return unset and key not in self.overrides
