"""``plan.json``: the victim that an audit folder is about, and its defences."""

from pydantic import BaseModel, Field

from accum.config.schema import Config

PLAN_VERSION = 1


class Plan(BaseModel):
    format_version: int = PLAN_VERSION
    id: str = Field(pattern="^[0-9a-f]+$")
    name: str
    config: Config
    """Without `tracking.uri` and `tracking.storage`, which may hold passwords."""
    attack_set: int = 1
    effort: int = 1
    defences: list[str]
    """As the user wrote them."""
    errors: dict[str, str] = {}
    """Why a defence's sweep ended early, the last time that it ran."""
    command: str = ""

    @property
    def experiment(self) -> str:
        return (self.config.tracking.experiment or self.name)[:250]

    @property
    def tags(self) -> dict[str, str]:
        return {"accum.audit": self.id, "accum.audit_name": self.name}

    def defence_of(self, sweep: Config) -> str:
        """As the user gave it, which is how the sweep's name ends."""
        name, prefix = sweep.name or "", f"{self.name}: "
        return name.removeprefix(prefix) if name.startswith(prefix) else sweep.defence.source
