"""Ends the Ray processes of one driver, and removes their folder, when its input closes.

Ray's processes outlive a driver that was killed. They are known by the folder in their command
line, which belongs to this driver alone, or by descent from a process that has it.
"""

import os
import select
import shutil
import sys
from contextlib import suppress

import psutil

POLL_SECONDS = 1.0


def users_of(folder: str, among: list[psutil.Process]) -> set[psutil.Process]:
    found: set[psutil.Process] = set()
    for process in among:
        with suppress(psutil.Error):
            if process.pid != os.getpid() and any(
                f"{folder}/" in word for word in process.cmdline()
            ):
                found.add(process)
                found.update(process.children(recursive=True))
    return found


def main(folder: str, driver_id: int) -> None:
    # A worker renames itself and loses its parent, so it must be noted while the driver lives.
    known: set[psutil.Process] = set()
    while not select.select([sys.stdin], [], [], POLL_SECONDS)[0]:
        with suppress(psutil.Error):
            known |= users_of(folder, psutil.Process(driver_id).children(recursive=True))
        known = {process for process in known if process.is_running()}
    for _ in range(2):  # the first pass may meet a process that is just starting another
        for process in known | users_of(folder, list(psutil.process_iter())):
            with suppress(psutil.Error):
                process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
