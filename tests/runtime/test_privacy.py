"""What a local sweep listens on, connects to and writes."""

import ipaddress
import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from benchmarks.processes import Family
from tests.support import ALONE, command, needs, write_config

pytestmark = pytest.mark.slow


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    work = tmp_path_factory.mktemp("private")
    home, here, trace = work / "home", work / "here", work / "trace"
    home.mkdir(), here.mkdir()
    arguments = command(
        "sweep", write_config(work / "a.yaml", ALONE), "--out", work / "out", "--trials", 2
    )
    # strace also sees an attempt that fails at once, as all do without a network.
    if shutil.which("strace"):
        arguments = [
            "strace",
            "-f",
            "--seccomp-bpf",
            "-qq",
            "-e",
            "trace=connect,bind,sendto",
            "-o",
            trace,
            *arguments,
        ]
    # Nothing that the tests themselves switch off may count as the product's doing.
    settings = {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(("MLFLOW", "RAY", "XDG", "MPL", "PYTEST", "CI"))
    }
    with tempfile.TemporaryDirectory(dir="/tmp") as temporary:
        settings |= {"HOME": str(home), "TMPDIR": temporary}
        driver = subprocess.Popen(arguments, cwd=here, env=settings, stdout=subprocess.DEVNULL)
        family, addresses = Family(driver.pid), set()
        while driver.poll() is None:
            family.note()
            for process in family.alive():
                with suppress(psutil.Error):
                    addresses |= {
                        end.ip
                        for link in process.net_connections()
                        for end in (link.laddr, link.raddr)
                        if end
                    }
            time.sleep(1)
        assert driver.returncode == 0
        litter = [*home.iterdir(), *here.iterdir(), *Path(temporary).glob("accum-*")]
    return addresses, litter, trace


def test_every_socket_is_on_loopback(watched):
    assert watched[0] and [address for address in watched[0] if not is_loopback(address)] == []


def test_nothing_else_is_even_tried(watched):
    needs(watched[2].exists(), "strace")
    calls = re.findall(
        r'(\w+)\(\d+, .*?port=htons\((\d+)\).*?"([\da-f.:]+)"', watched[2].read_text()
    )
    assert len(calls) > 10
    assert {call for call in calls if not is_loopback(call[2]) or call[1] == "53"} == set()


def test_nothing_is_written_at_home_or_in_the_working_directory(watched):
    assert watched[1] == []
