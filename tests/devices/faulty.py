"""Defences that make a worker's device fail, or wait for another worker. Each leaves notes."""

import os
import time
import uuid
from pathlib import Path

import ray
import torch

from accum import Defence

ERRORS = (
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    torch.AcceleratorError("CUDA error: an illegal memory access was encountered"),
)
spoilt = False


class _Noting(Defence):
    def __init__(self, context):
        super().__init__(context)
        self.notes, self.node = Path(self.config.options["notes"]), _node()
        self.begin()

    def count(self, pattern):
        return len(list(self.notes.glob(pattern)))

    def note(self, name):
        (self.notes / f"{name}-{uuid.uuid4().hex}").touch()

    def wait_for(self, pattern, count):
        deadline = time.monotonic() + 200
        while self.count(pattern) < count:
            assert time.monotonic() < deadline, f"never saw {count} of {pattern}"
            time.sleep(0.1)


def _node():
    return ray.get_runtime_context().get_node_id()


class FailsOnceOnEachNode(_Noting):
    """As after a real CUDA error, the process that met one is of no more use."""

    def begin(self):
        global spoilt
        assert not spoilt, "the process was not replaced"
        if not self.count(f"fault-{self.node}-*"):
            spoilt = True
            self.note(f"fault-{self.node}")
            raise ERRORS[self.node == self.config.options["node"]]
        self.wait_for("fault-*", 2)


class FailsAlwaysOnOneNode(_Noting):
    """The good node is kept busy, so that the bad one is all that Ray has to offer."""

    def begin(self):
        if self.node == self.config.options["node"]:
            self.note("fault")
            raise ERRORS[0]
        self.note("run")
        self.wait_for("fault-*", min(3, self.count("run-*")))


class TooLarge(_Noting):
    """With ``large`` set, it runs out of memory until there is a note of more."""

    def begin(self):
        if self.config.options["large"] and not self.count("more-memory"):
            raise ERRORS[0]


class MeetsAnother(_Noting):
    """Goes on only once a second trial has begun."""

    def begin(self):
        self.note(f"run-{os.getpid()}")
        self.wait_for("run-*", 2)
