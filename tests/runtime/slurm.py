"""Runs cluster/slurm.sh under a Slurm of two nodes, and prints what happened.

This Slurm has no authentication, so it needs network and process namespaces of its own.
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from tests.support import QUICK, ROOT, stored, wait_for, write_config

SETTINGS = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
GresTypes=gpu
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
NodeName=n[1-2] NodeHostname={host} NodeAddr=127.0.0.1 Port=[7001-7002] CPUs=2 Gres=gpu:2
PartitionName=all Nodes=ALL Default=YES
"""
# Slurm ignores a GPU that has no device file.
GPUS = "Name=gpu File=/dev/zero\nName=gpu File=/dev/full\n"


def call(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def start_slurm(folder):
    call("ip", "link", "set", "lo", "up")
    call("ip", "addr", "add", "127.0.0.2/8", "dev", "lo")  # or Slurm cannot resolve 127.0.0.1
    socket.sethostname(host := "localhost")
    (folder / "slurm.conf").write_text(SETTINGS.format(host=host, folder=folder))
    (folder / "gres.conf").write_text(GPUS)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    with (folder / "slurm.log").open("w") as log:
        for daemon in (["slurmctld"], ["slurmd", "-N", "n1"], ["slurmd", "-N", "n2"]):
            subprocess.Popen([*daemon, "-D"], stdout=log, stderr=log)
    wait_for(lambda: call("sinfo", "--noheader", "--format=%T %D") == "idle 2", seconds=60)


class Job:
    """A sweep of two trials, each of which waits for its gate to open."""

    def __init__(self, folder):
        self.gate, self.out = folder / "gate", folder / "out"
        self.gate.mkdir(parents=True, exist_ok=True)
        values = QUICK | {
            "search": QUICK["search"] | {"trials": 2},
            "defence": {
                "factory": "tests.fixtures.user_models:Gated",
                "options": {"gate": str(self.gate)},
            },
            "resources": {"cpu_fallback": True},
        }
        self.id = call(
            "sbatch", "--parsable", "--cpus-per-task=1", "--gpus-per-node=1",
            f"--output={folder}/%j.log", ROOT / "cluster/slurm.sh",
            write_config(folder / "config.yaml", values), self.out,
        )  # fmt: skip

    def field(self, name):
        return call("squeue", "--noheader", "--states=all", f"--job={self.id}", f"--Format={name}")

    def waiting(self, count):
        """The trials that have begun, by names that start with their Ray node's id."""
        wait_for(lambda: len(list(self.gate.glob("*-*"))) >= count or self.has_ended())
        assert not self.has_ended()
        return [file.name for file in self.gate.glob("*-*")]

    def has_ended(self):
        return self.field("State") not in ("PENDING", "RUNNING", "COMPLETING")

    def status(self):
        wait_for(self.has_ended)
        return int(self.field("exit_code")) >> 8


def main(folder):
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    start_slurm(folder)
    first, other = Job(folder / "first"), Job(folder / "other")
    trials, others = first.waiting(2), other.waiting(2)
    found = {"nodes": len({name.partition("-")[0] for name in (*trials, *others)})}
    (first.gate / "open-for-trial").write_text(trials[0])
    wait_for(lambda: stored(first.out))
    call("scontrol", "update", f"JobId={first.id}", "TimeLimit=1")
    found |= {"at the limit": first.status(), "saved": stored(first.out)}
    for job in (first, other):
        (job.gate / "open").touch()
    found |= {"resumed": Job(folder / "first").status(), "other": other.status()}
    print(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
