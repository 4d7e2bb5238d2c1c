"""The audit folder on disk: its plan, its result, and a sweep folder for each defence."""

import hashlib
import re
from pathlib import Path

from accum.tracking.folder import Folder

SURVEY = "clean-rounds"
LONGEST_NAME = 60


class AuditFolder(Folder):
    """Its log, its locks and its MLflow store are laid out as a sweep's are."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.manifest_file = self.path / "plan.json"
        self.summary_file, self.log = self.path / "audit.json", self.path / "audit.log"

    def sweep_of(self, defence: str) -> Folder:
        """A user's ``module:Class`` gets a hash, since a file system may ignore case and colons."""
        name = re.sub(r"[^a-z0-9+-]", "-", defence.lower())[:LONGEST_NAME]
        if name != defence:
            name += "-" + hashlib.sha256(defence.encode()).hexdigest()[:6]
        return Folder(self.shown / name)

    def sweeps(self) -> list[Folder]:
        """Those of the defences that have begun."""
        found = sorted(file.parent.name for file in self.path.glob("*/sweep.json"))
        return [Folder(self.shown / name) for name in found if name != SURVEY]


def is_audit(path: Path) -> bool:
    return AuditFolder(path).manifest_file.is_file()
