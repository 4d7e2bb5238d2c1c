"""Starts a private Ray on loopback, joins a cluster, or uses the Ray that the caller runs."""

import logging
import os
import secrets
import shutil
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import ray

from accum.environment import MLFLOW, environment
from accum.errors import AccumError, InputError
from accum.runtime import internals, watchdog
from accum.runtime.internals import forget_token, without_dashboard
from accum.runtime.worker import REAL_HOME

QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_TRAIN_ENABLE_V2_MIGRATION_WARNINGS": "0"}
# Ray adds about 70 bytes to this folder's path for its sockets, whose paths end at 107.
LONGEST_TEMPORARY = 20


class Connection(NamedTuple):
    scratch: Path
    private: bool
    """This process started the cluster, which therefore never grows."""
    borrowed: bool
    """The caller had initialised Ray, and goes on using it."""


def chosen_address(address: str | None) -> str | None:
    address = address or os.environ.get("RAY_ADDRESS")
    if address and "://" in address:
        raise InputError(
            f"--address {address}: give the head's host:port or `auto`, on a node of the cluster; "
            "from elsewhere, use `ray job submit`"
        )
    return None if address in (None, "", "local") else address


@contextmanager
def connected(address: str | None) -> Iterator[Connection]:
    borrowed = ray.is_initialized()
    with ExitStack() as stack:
        scratch = stack.enter_context(_scratch_folder())
        stack.enter_context(environment(QUIET | MLFLOW))
        if not borrowed:
            stack.enter_context(internals.ignoring_uv())
            stack.callback(forget_token)
            forget_token()
            if address is None:
                stack.enter_context(private_settings(scratch))
            stack.callback(ray.shutdown)
            _join(address) if address else _start(scratch)
        yield Connection(scratch, not (borrowed or address), borrowed)


@contextmanager
def private_settings(scratch: Path) -> Iterator[None]:
    """Keep the Ray that starts here on loopback and behind a token. Ray asks cloud metadata hosts
    unless the home folder holds a bootstrap file, so ``scratch`` must serve as its home."""
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
        # At Ray's own niceness of 15, any other busy program would all but stop the trials.
        "RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "0"),  # noqa: SIM112
        "PYTHONUSERBASE": site.getuserbase(),
        REAL_HOME: str(Path.home()),
    }
    with environment(QUIET | settings), internals.on_loopback(), internals.token_required():
        yield


def _start(scratch: Path) -> None:
    # Ray counts the machine's CPUs, even those that this process may not use.
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    try:
        with environment({"HOME": str(scratch)}), without_dashboard():
            ray.init(
                "local",
                num_cpus=allowed if allowed != os.cpu_count() else None,
                include_dashboard=False,
                logging_level=logging.WARNING,
                _temp_dir=str(scratch),
            )
    except Exception as error:
        raise AccumError(f"Ray did not start: {error}") from error


def _join(address: str) -> None:
    try:
        if address != "auto":
            # Ray would try an address at which nothing listens for many minutes.
            parts = urlsplit(f"//{address}")
            if not (parts.hostname and parts.port):
                raise ValueError("expected host:port or `auto`")
            socket.create_connection((parts.hostname, parts.port), timeout=10).close()
        ray.init(address, logging_level=logging.WARNING)
    except ValueError as error:
        raise InputError(f"--address {address}: {error}") from None
    except Exception as error:
        raise AccumError(f"cannot join the Ray cluster at {address}: {error}") from error


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """A temporary folder. Even if this process is killed, the watchdog removes the folder and ends
    every process that uses it."""
    base = tempfile.gettempdir()
    too_long = len(os.fsencode(base)) > LONGEST_TEMPORARY and os.access("/tmp", os.W_OK)
    scratch = Path(tempfile.mkdtemp(prefix="accum-", dir="/tmp" if too_long else base))
    cleaner = subprocess.Popen(
        [sys.executable, "-P", watchdog.__file__, str(scratch), str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield scratch
    finally:
        cleaner.communicate()
        shutil.rmtree(scratch, ignore_errors=True)
