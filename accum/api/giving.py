"""What a call has besides its config: a live model, live data, and a folder's earlier choices."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from accum.config.fields import with_defaults
from accum.config.loading import ConfigSource, load_config, locate, read_file
from accum.config.overrides import override_key
from accum.config.schema import Config
from accum.config.victim import GIVEN
from accum.errors import InputError

if TYPE_CHECKING:
    from accum.simulation.preparation import Given

RATE, UNKNOWN = "victim.lr", GIVEN + 16 * "0"


class Call:
    """``overrides`` name what is live by its digest, so a config says which model it is of."""

    def __init__(
        self,
        source: ConfigSource,
        overrides: Mapping[str, Any] | None,
        model: object = None,
        data: object = None,
    ) -> None:
        self.source = source
        self.overrides = {override_key(key): value for key, value in (overrides or {}).items()}
        self.is_live, self._live = model is not None or data is not None, dict[str, Any]()
        for key, given in (("model", model), ("data", data)):
            if given is not None:
                if self.overrides.get(f"{key}.factory"):
                    raise InputError(f"give {key}= or {key}.factory, not both")
                self.overrides[f"{key}.factory"] = UNKNOWN
        settings = self.config().data  # a fault of the config comes before any work
        if model is not None:
            from accum.models.user.template import of_live

            self._take("model", template := of_live(model), template.digest)
        if data is not None:
            from accum.data.loading import given_source
            from accum.data.splits import digest_of

            self._take("data", read := given_source(data, settings, "data="), digest_of(read))

    def _take(self, key: str, live: object, digest: str) -> None:
        self._live[key], self.overrides[f"{key}.factory"] = live, GIVEN + digest[:16]

    def config(self, version: int | None = None) -> Config:
        return load_config(self.source, self.overrides, version)

    @property
    def given(self) -> "Given":
        from accum.simulation.preparation import Given

        return Given(**self._live, states_rate=self._states_rate())

    def continuing(self, stored: Config, notice: Callable[[str], None]) -> None:
        """Go on with what was decided when a folder began, where the call does not say."""
        config = self.config()
        if stored.data.kind and not config.data.kind:
            self.overrides["data.kind"] = stored.data.kind
        own = config.model.factory or config.model.checkpoint
        alike = all(
            stored.get(key) == config.get(key) for key in ("model.factory", "victim.optimiser")
        )
        if own and alike and not self._states_rate():
            self.overrides[RATE] = stored.victim.lr
            if stored.victim.lr != config.victim.lr:
                notice(f"This folder keeps {RATE}: {stored.victim.lr:g}.")

    def _states_rate(self) -> bool:
        source = self.source
        values = source if isinstance(source, Mapping) else read_file(locate(source))[0]
        blocks = ({"victim": self.overrides.get("victim")}, values)
        unset = all(with_defaults(each, {RATE: ...})["victim"].get("lr") is ... for each in blocks)
        return RATE in self.overrides or not unset
