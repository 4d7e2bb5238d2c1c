"""The audit folder on disk: its plan, its result, and a sweep folder for each defence."""

import hashlib
import re
from pathlib import Path

from accum.files import write_atomically
from accum.tracking.audit_plan import Plan
from accum.tracking.folder import Folder, read_record

SURVEY = "clean-rounds"
LONGEST_NAME = 60


class AuditFolder(Folder):
    """Its log, its locks and its MLflow store are laid out as a sweep's are."""

    noun = "an audit"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.manifest_file = self.path / "plan.json"
        self.summary_file, self.log = self.path / "audit.json", self.path / "audit.log"

    def find_plan(self) -> Plan | None:
        """None if an audit can start here. A folder that holds anything else is refused."""
        return self.plan() if self._is_taken() else None

    def plan(self) -> Plan:
        self.summary()  # refuses a newer one before anything overwrites it
        return read_record(self.manifest_file, Plan, "is this an audit folder?")

    def save_plan(self, plan: Plan) -> None:
        write_atomically(self.manifest_file, plan.model_dump_json(indent=1))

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
