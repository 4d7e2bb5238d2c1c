"""The report of a sweep or an audit, and the comparison of sweeps."""

from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from accum.errors import InputError
from accum.evaluation.leaderboard import Leaderboard
from accum.store.folder import AuditFolder, Folder, is_audit

if TYPE_CHECKING:
    from accum.reporting.comparison import Compared


def report(*folders: str | PathLike[str], out: str | PathLike[str] | None = None) -> Path:
    """Write the report of one sweep or audit, or the comparison of several sweeps.

    Args:
        folders: The folder of one sweep or audit, or those of several sweeps.
        out: The HTML file to write; not for an audit. Default: ``report.html`` in the folder, or
            ``comparison.html``.

    Returns:
        The path of that file.

    Example:
        >>> accum.report("runs/none", "runs/median", out="median.html")
    """
    paths = {Path(f).resolve(): Path(f) for f in folders}.values()
    if audit := next(filter(is_audit, paths), None):
        if len(paths) > 1:
            raise InputError(
                f"{audit} is an audit, and only sweeps can be compared; name the folders of its "
                "defences instead"
            )
        if out is not None:
            raise InputError("--out: an audit's report stays in its folder, beside its sweeps")
        return _report_audit(AuditFolder(audit))
    sweeps = [_opened(Folder(path)) for path in paths]
    if not sweeps:
        raise InputError("name at least one sweep folder")
    from accum.reporting.comparison import comparison_page
    from accum.reporting.outputs import sweep_page, write_records, write_report
    from accum.reporting.page import SIGNATURE, write_attachments, write_page

    folder, manifest, board, summary = sweeps[0]
    if out is None and len(sweeps) == 1:
        # A driver that was killed has left the records behind its results.
        with suppress(InputError), folder.driving():
            write_records(folder, manifest, board)
        write_report(folder, board, summary)
        return folder.shown / "report.html"
    path = Path("comparison.html" if out is None else out)
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder; give the name of an HTML file")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if SIGNATURE.encode() not in file.read(500):
                raise InputError(f"{path} exists and is not an accum report; choose another --out")
    page = comparison_page(sweeps) if len(sweeps) > 1 else sweep_page(folder, board, summary)
    write_page(page, path)
    write_attachments(page, path.with_name(f"{path.stem}-files"))
    return path


def _report_audit(folder: AuditFolder) -> Path:
    from accum.auditing.page import write_audit_report
    from accum.auditing.summary import read_audit

    if not (result := read_audit(folder)):
        raise InputError(
            f"{folder.summary_file} is missing or damaged; the same `accum audit` command writes it"
        )
    write_audit_report(folder, result)
    return folder.shown / "report.html"


def _opened(folder: Folder) -> "Compared":
    manifest = folder.manifest()
    from accum.evaluation.summary import summarise
    from accum.reporting.comparison import Compared

    board = Leaderboard.of(manifest, folder.results())
    return Compared(folder, manifest, board, summarise(manifest, board))
