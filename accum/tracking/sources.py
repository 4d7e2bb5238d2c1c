"""A folder whose runs go to MLflow: a sweep's, or an audit's with a sweep for each defence."""

from pathlib import Path

from accum.tracking.audit_folder import AuditFolder, is_audit
from accum.tracking.folder import Folder


def open_folder(path: Path) -> Folder:
    """Refuses one that holds neither an audit nor a sweep that this release can read."""
    if is_audit(path):
        (audit := AuditFolder(path)).plan()
        return audit
    (sweep := Folder(path)).manifest()
    return sweep


def sweeps_of(folder: Folder) -> list[Folder]:
    return folder.sweeps() if isinstance(folder, AuditFolder) else [folder]
