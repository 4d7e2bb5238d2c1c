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
