"""The folders of sweeps and audits on disk."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, Timeout
from pydantic import ValidationError

from accum.errors import InputError
from accum.files import PARTIAL, NoLock, lock_at, why_no_locks, write_atomically
from accum.store.migrations import Record, migrated
from accum.store.records import FORMAT_VERSION, Manifest, Plan, Result, parts_of

SURVEY = "clean-rounds"
LONGEST_NAME = 60
LITTER = (".DS_Store", "Thumbs.db", ".driver.lock", ".mirror.lock")
# What a sweep writes, apart from the manifest and its locks.
OWN = (
    "results", "ahead", "burn-in.bin", "summary.json", "points.csv", "best.yaml", "optuna.db",
    "mlflow.db", "optuna.db-journal", "mlflow.db-journal", "mlflow-artifacts", ".mirrored",
    "report.html", "pareto.png", "figures", "tables", "sweep.log",
)  # fmt: skip


class Folder:
    noun = "a sweep"

    def __init__(self, path: Path) -> None:
        self.shown, self.path = path, path.absolute()
        self.manifest_file, self.results_dir = self.path / "sweep.json", self.path / "results"
        self.summary_file, self.log = self.path / "summary.json", self.path / "sweep.log"
        self.burn_in = self.path / "burn-in.bin"
        self.optuna_db, self.mlflow_db = self.path / "optuna.db", self.path / "mlflow.db"
        self.artifacts = self.path / "mlflow-artifacts"

    def find_manifest(self) -> Manifest | None:
        """None if a sweep can start here. A folder that holds anything else is refused."""
        return self.manifest() if self._is_taken() else None

    def _is_taken(self) -> bool:
        try:
            if self.manifest_file.exists():
                return True
            names = [entry.name for entry in self.path.iterdir()]
        except FileNotFoundError:
            return False
        except OSError as error:
            raise InputError(f"cannot use {self.path} as a folder: {error.strerror}") from None
        if others := [name for name in names if name not in LITTER and not name.endswith(PARTIAL)]:
            raise InputError(
                f"{self.path} is not {self.noun} folder and is not empty (it holds {min(others)}); "
                "choose another --out"
            )
        return False

    def manifest(self) -> Manifest:
        if not self.manifest_file.is_file():
            reason = "it has no sweep.json" if self.path.is_dir() else "there is no such folder"
            raise InputError(f"{self.path} is not a sweep folder: {reason}")
        self.summary()  # refuses a newer one before anything overwrites it
        return read_record(self.manifest_file, Manifest, "is this a sweep folder?")

    def summary(self) -> dict[str, Any] | None:
        """The stored summary, or None if it is missing or damaged. It can be made again."""
        try:
            summary = json.loads(self.summary_file.read_bytes())
        except (OSError, ValueError):
            return None
        _check_version(summary, self.summary_file, FORMAT_VERSION)
        return summary if isinstance(summary, dict) else None

    def save_manifest(self, manifest: Manifest) -> None:
        write_atomically(self.manifest_file, manifest.model_dump_json(indent=1))

    def result_keys(self) -> list[str]:
        return sorted(file.stem for file in self.results_dir.glob("[a-z]*.json"))

    def result(self, key: str) -> Result:
        advice = "delete it, and the same `accum sweep` command runs it again"
        return read_record(self.results_dir / f"{key}.json", Result, advice)

    def results(self) -> dict[str, Result]:
        return {key: self.result(key) for key in self.result_keys()}

    def save_result(self, result: Result) -> None:
        write_atomically(self.results_dir / f"{result.job.key}.json", result.model_dump_json())

    def results_ahead(self) -> dict[str, Result]:
        """Those of jobs that ran before the sweep was known to need them."""
        files = self.path.glob("ahead/[a-z]*.json")
        return {file.stem: read_record(file, Result, "delete it") for file in files}

    def save_ahead(self, result: Result) -> None:
        write_atomically(self.path / "ahead" / f"{result.job.key}.json", result.model_dump_json())

    def discard_ahead(self) -> None:
        shutil.rmtree(self.path / "ahead", ignore_errors=True)

    @property
    def nearest(self) -> Path:
        """The folder or, until it exists, the one in which it will be made."""
        return next(path for path in (self.path, *self.path.parents) if os.path.exists(path))

    def missing_locks(self) -> str | None:
        """Why files cannot be locked here."""
        with suppress(OSError):  # writing there reports this better
            return why_no_locks(self.nearest)
        return None

    def require_locks(self) -> None:
        if reason := self.missing_locks():
            raise InputError(
                f"the file system of {self.path} has no file locks ({reason}), which optuna.db and "
                "mlflow.db need; use a folder on a local disk, or set tracking.storage and "
                "tracking.uri to servers"
            )

    def mirror_lock(self) -> BaseFileLock | NoLock:
        return lock_at(self.path / ".mirror.lock")

    @contextmanager
    def driving(self) -> Iterator[None]:
        """Be the folder's only driver. The system frees the lock however the process ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = lock_at(self.path / ".driver.lock")
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"another accum {self.noun.split()[1]} is already running in {self.path}"
            ) from None
        except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        try:
            yield
        finally:
            lock.release()

    def sweep_up(self) -> None:
        """Remove the scratch files of a driver that was killed."""
        for folder in (self.path, self.results_dir):
            for scratch in folder.glob(f".*{PARTIAL}*"):
                if not scratch.name.startswith((".mlflow", "..mirrored")):
                    scratch.unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove the sweep's own files, and no others."""
        with self.mirror_lock():
            for path in (self.path / name for name in OWN):
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def discard(self, keep_folder: bool) -> None:
        """Take back a sweep that was refused before it had a result."""
        self.clear()
        for name in (".mirror.lock", "sweep.json", ".driver.lock"):
            (self.path / name).unlink(missing_ok=True)
        if not keep_folder:
            with suppress(OSError):
                self.path.rmdir()


def read_record(file: Path, record: type[Record], advice: str) -> Record:
    try:
        values = json.loads(file.read_bytes())
        _check_version(values, file, record.model_fields["format_version"].default)
        return migrated(record.model_validate(values))
    except (ValueError, ValidationError):
        raise InputError(f"{file} is damaged; {advice}") from None


def _check_version(values: Any, file: Path, newest: int) -> None:
    version = values.get("format_version") if isinstance(values, dict) else None
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{file} has format_version {version}, but this accum reads up to {newest}; "
            "upgrade accum"
        )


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

    def sweep_of(self, sweep: str) -> Folder:
        """A user's ``module:Class`` gets a hash, since a file system may ignore case and colons."""
        defence, knowledge = parts_of(sweep)
        name = re.sub(r"[^a-z0-9+-]", "-", defence.lower())[:LONGEST_NAME]
        if name != defence:
            name += "-" + hashlib.sha256(defence.encode()).hexdigest()[:6]
        return Folder(self.shown / (f"{name}.own" if knowledge == "own" else name))

    def set_aside(self, defence: str, attack_set: int) -> None:
        """Keep a sweep of earlier attacks where ``sweeps`` no longer finds it."""
        if (sweep := self.sweep_of(defence).path).exists():
            (earlier := self.path / f"attacks-{attack_set}").mkdir(exist_ok=True)
            sweep.rename(earlier / sweep.name)

    def sweeps(self) -> list[Folder]:
        """The folders of the sweeps that have begun."""
        found = sorted(file.parent.name for file in self.path.glob("*/sweep.json"))
        return [Folder(self.shown / name) for name in found if name != SURVEY]


def is_audit(path: Path) -> bool:
    return AuditFolder(path).manifest_file.is_file()


def open_folder(path: Path) -> Folder:
    """Refuses one that holds neither an audit nor a sweep that this release can read."""
    if is_audit(path):
        (audit := AuditFolder(path)).plan()
        return audit
    (sweep := Folder(path)).manifest()
    return sweep


def sweeps_of(folder: Folder) -> list[Folder]:
    return folder.sweeps() if isinstance(folder, AuditFolder) else [folder]
