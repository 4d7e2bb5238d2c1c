"""What the parts share: the device, a scratch folder, and the file of figures."""

import json
import multiprocessing
import os
import platform
import traceback
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from accum.files import write_atomically
from accum.models.devices import GPU, kind_of, why_no_cuda
from accum.randomness import CPU


class Bench:
    def __init__(
        self, device: str, shrunk: bool, cifar: Path | None, scratch: Path, out: Path
    ) -> None:
        if device == "cuda" and (cause := why_no_cuda()):
            raise SystemExit(f"There is no GPU that PyTorch can use: {cause}.")
        self.device, self.gpus = (GPU, 1) if device == "cuda" else (CPU, 0)
        self.shrunk, self.cifar, self.scratch, self._out = shrunk, cifar, scratch, out
        self._figures = json.loads(out.read_text()) if out.exists() else {}
        self.part, self.failed = "machine", list[str]()
        self.note("device", kind_of(self.device))
        self.note("cores", os.cpu_count())
        self.note("versions", {"python": platform.python_version(), "torch": torch.__version__})

    def note(self, name: str, value: Any, ok: bool = True, quiet: bool = False) -> None:
        self._figures.setdefault(self.part, {})[name] = value
        write_atomically(self._out, json.dumps(self._figures, indent=1).encode())
        self.failed += [] if ok else [f"{self.part}: {name}"]
        if not (quiet and ok):
            print(f"{self.part}: {name}: {json.dumps(value)}{'' if ok else ' FAILED'}", flush=True)

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """An error is noted, and the other checks still get their turn on the card."""
        try:
            yield
        except Exception:
            self.note(name, {"error": traceback.format_exc()}, ok=False)

    def pool(self, most: int) -> ProcessPoolExecutor:
        """Processes that share the card."""
        count = 1 if self.shrunk else min(most, os.cpu_count() or 1)
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(count, context, torch.set_num_threads, (1,))
