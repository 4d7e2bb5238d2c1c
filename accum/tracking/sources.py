"""A folder whose runs go to MLflow: a sweep's, or an audit's with a sweep for each defence."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field

from accum.config.schema import Config
from accum.tracking.audit_folder import AuditFolder, is_audit
from accum.tracking.folder import Folder, read_record
from accum.tracking.records import FORMAT_VERSION


class AuditHeader(BaseModel):
    """What MLflow needs of ``plan.json``."""

    format_version: int = FORMAT_VERSION
    id: str = Field(pattern="^[0-9a-f]+$")
    name: str
    config: dict[str, Any]

    @classmethod
    def of(cls, folder: AuditFolder) -> Self:
        folder.summary()  # refuses a newer one
        return read_record(folder.manifest_file, cls, "is this an audit folder?")

    @property
    def experiment(self) -> str:
        return (self.config.get("tracking", {}).get("experiment") or self.name or "audit")[:250]

    @property
    def tags(self) -> dict[str, str]:
        return {"accum.audit": self.id, "accum.audit_name": self.name}

    def defence_of(self, sweep: Config) -> str:
        """As the user gave it, which is how the sweep's name ends."""
        name, prefix = sweep.name or "", f"{self.name}: "
        return name.removeprefix(prefix) if name.startswith(prefix) else sweep.defence.source


def open_folder(path: Path) -> Folder:
    """Refuses one that holds neither an audit nor a sweep that this release can read."""
    if is_audit(path):
        AuditHeader.of(audit := AuditFolder(path))
        return audit
    (sweep := Folder(path)).manifest()
    return sweep


def sweeps_of(folder: Folder) -> list[Folder]:
    return folder.sweeps() if isinstance(folder, AuditFolder) else [folder]
