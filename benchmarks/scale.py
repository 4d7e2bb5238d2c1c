"""Orchestration, the driver over 1,000 trials and over many seeds, loading time, and start-up.

Usage: python benchmarks/scale.py [workers] [wide] [driver] [memory] [loading] [tables] [startup]
"""

import json
import multiprocessing
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import ray
from PIL import Image
from ray._private.internal_api import get_memory_info_reply, get_state_from_address

import accum
from accum.config.loading import load_config
from accum.config.victim import DataConfig
from accum.data.loading import load_dataset
from accum.outcome import Outcome, Point
from accum.store.folder import Folder

BARE = {"search.confirm": 0, "search.baselines": False, "search.min_accuracy": 0}
SPACE = {
    "attack.lambda": {"low": 0.001, "high": 0.01, "log": True},
    "attack.momentum": {"low": 0, "high": 0.9},
}
Figures = dict[str, float]


def workers(work: Path) -> Figures:
    """Ten trials of about 5 s, from the first one's start to the last one's end."""
    figures: Figures = {}
    spans = {}
    for count in (1, 2):
        settings = BARE | {"attack.steps": 100, "resources.max_concurrent": count}
        accum.sweep({"search": {"space": SPACE}}, settings, out=work / str(count), trials=10)
        results = Folder(work / str(count)).results().values()
        spans[count] = max(r.finished for r in results) - min(r.started for r in results)
        busy = sum(result.finished - result.started for result in results)
        figures |= {
            f"trial_s_{count}": busy / 10,
            f"idle_share_{count}": 1 - busy / (count * spans[count]),
        }
    return figures | {"two_workers_speedup": spans[1] / spans[2]}


def wide(work: Path) -> Figures:
    """A search of 1,000 trials with the default ``search.parallel``, on 64 simulated workers. The
    jobs' lengths are uniform from 10 to 150, or log-normal with a factor of 1.65 as deviation."""
    import optuna
    from simulated import simulate

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    config, rng = load_config({"search": {"space": SPACE, "trials": 1000}}), random.Random(0)

    def outcome_of(task: object) -> Outcome:
        drop = rng.uniform(0, 60)
        point = Point(
            step=10, accuracy_before=95, accuracy_after=95 - drop, drop=drop, drop_placebo=0,
            drop_coast=0, net_drop=drop, feasible=True, violation=-1,
        )  # fmt: skip
        return Outcome(
            accuracy_clean=96, accuracy_floor=90, evaluation_size=500, ending="finished",
            points=[point], readings=[], alignment=[], caught_at=None, alarms=0, seconds=1,
            seconds_per_round=0.1,
        )  # fmt: skip

    lengths = {
        "uniform": lambda task: rng.uniform(10, 150),
        "log_normal": lambda task: 70 * rng.lognormvariate(0, 0.5),
    }
    return {
        f"busy_{name}": simulate({work / name: config}, 64, outcome_of, seconds)
        for name, seconds in lengths.items()
    }


class Clock(accum.Progress):
    def __init__(self) -> None:
        self.cpu: list[float] = []
        self.wall: list[float] = []

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        if stage == "trials":
            self.cpu.append(time.process_time())
            self.wall.append(time.perf_counter())


def driver(work: Path) -> Figures:
    """Trials of no rounds, so that the driver is the limit."""
    clock, settings = Clock(), BARE | {"attack.steps": 0, "data.monitor": 50}
    accum.sweep({"search": {"space": SPACE}}, settings, out=work, trials=1000, progress=clock)
    first, last = (clock.cpu[start + 99] - clock.cpu[start] for start in (0, 900))
    return {
        "cpu_ms_a_trial_first_100": first / 0.099,
        "cpu_ms_a_trial_last_100": last / 0.099,
        "growth": last / first,
        "trials_a_second": 999 / (clock.wall[-1] - clock.wall[0]),
        "report_opens_s": opening_seconds(Folder(work)),
    }


class Gauge(accum.Progress):
    """The most memory that the driver and Ray's object store have held between two jobs."""

    def __init__(self) -> None:
        self.driver = self.store = 0

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        if ray.is_initialized():
            # What the driver shares with the store is counted there.
            own = psutil.Process().memory_info()
            self.driver = max(self.driver, own.rss - getattr(own, "shared", 0))
            self.store = max(self.store, store_bytes())


def store_bytes() -> int:
    state = get_state_from_address(ray.get_runtime_context().gcs_address)
    stats = get_memory_info_reply(state).store_stats
    return int(stats.object_store_bytes_primary_copy + stats.spilled_bytes_total)


def memory(work: Path) -> Figures:
    """A network of 45 MB on 3 seeds and on 11, trained on each or read from one checkpoint."""
    config = {
        "data": {"train": 200, "validation": 50, "monitor": 50, "held_out": 50},
        "model": {"name": "mlp", "width": 2980},
        "burn_in": {"epochs": 2, "lr": 0.01},
        "attack": {"strategy": "none", "steps": 0},
    }
    accum.run(config, BARE, save=work / "saved")
    figures: Figures = {"model_mb": (work / "saved" / "primed.pt").stat().st_size / 1e6}
    checkpoint = {"model.checkpoint": str(work / "saved" / "primed.pt")}
    for (kind, model), seeds in product({"trained": {}, "checkpoint": checkpoint}.items(), (3, 11)):
        settings = BARE | model | {"search.confirm": seeds - 1}
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            gauge = pool.submit(gauged, config, settings, work / f"{kind}-{seeds}").result()
        figures[f"{kind}_{seeds}_driver_mb"] = gauge.driver / 1e6
        figures[f"{kind}_{seeds}_store_mb"] = gauge.store / 1e6
    return figures


def gauged(config: dict[str, Any], settings: dict[str, Any], work: Path) -> Gauge:
    os.environ["ACCUM_CACHE"] = str(work / "cache")
    accum.sweep(config, settings, out=work / "out", progress=(gauge := Gauge()))
    return gauge


def opening_seconds(folder: Folder) -> float:
    """With each trial's one probe replaced by 15 scattered ones, as many as a real trial has."""
    from playwright.sync_api import sync_playwright

    rng = random.Random(0)
    for result in folder.results().values():
        assert result.outcome
        point = result.outcome.last
        result.outcome.points = [
            point.model_copy(
                update={
                    "step": step,
                    "accuracy_before": (before := rng.uniform(84, 96)),
                    "drop": rng.uniform(0, 60),
                    "feasible": before > 90,
                }
            )
            for step in range(10, 151, 10)
        ]
        folder.save_result(result)
    page_file = accum.report(folder.path)
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=quiet
        ).new_page()
        started = time.perf_counter()
        page.goto(page_file.as_uri())
        page.wait_for_function(
            "[...document.querySelectorAll('.chart')].every(c => c.querySelector('svg'))"
        )
        return time.perf_counter() - started


def loading(work: Path) -> Figures:
    """What ten times the images cost, as an .npz and as class folders."""
    rng, costs = np.random.default_rng(0), {}
    for count in (2000, 20000):
        pixels, labels = rng.integers(0, 256, (count, 32, 32, 3), np.uint8), np.arange(count) % 10
        np.savez(work / f"{count}.npz", x=pixels, y=labels)
        for index, label in enumerate(labels):
            (folder := work / str(count) / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[index]).save(folder / f"{index}.jpg")
        for kind, path in (("npz", work / f"{count}.npz"), ("folders", work / str(count))):
            config, times = DataConfig(path=str(path)), []
            for _ in range(3):
                started = time.perf_counter()
                load_dataset(config)
                times.append(time.perf_counter() - started)
            tracemalloc.start()
            load_dataset(config)
            costs[kind, count] = {"time": min(times), "memory": tracemalloc.get_traced_memory()[1]}
            tracemalloc.stop()
    return {
        f"{kind}_{what}_growth": costs[kind, 20000][what] / costs[kind, 2000][what]
        for kind in ("npz", "folders")
        for what in ("time", "memory")
    }


def tables(work: Path, counts: tuple[int, ...] = (10_000, 100_000, 1_000_000)) -> Figures:
    """What ten times the rows cost, with 16 columns of which two are text. ``commas`` has
    semicolons and decimal commas, and is read with its times and clients."""
    figures: Figures = {}
    for count in counts:
        configs = saved_tables(work, count)
        for kind, config in configs.items():
            # A new process each time, since a used one has memory to spare.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                cost = pool.submit(loading_cost, config).result()
            for what, value in cost.items():
                figures[f"{kind}_{count}_{what}"] = value
                if smaller := figures.get(f"{kind}_{count // 10}_{what}"):
                    figures[f"{kind}_{count}_{what}_growth"] = value / smaller
    return figures


def saved_tables(work: Path, count: int) -> dict[str, DataConfig]:
    rng = np.random.default_rng(0)
    columns = {f"x{index}": rng.normal(50, 20, count).round(2) for index in range(14)}
    columns |= {name: rng.choice(list("abcde"), count) for name in ("kind", "region", "label")}
    table = pa.table(columns)
    pyarrow.csv.write_csv(table, work / "plain.csv")
    pyarrow.parquet.write_table(table, work / "table.parquet")
    events = {"time": rng.permutation(count), "user": rng.integers(0, count // 100, count)}
    file = work / "commas.csv"
    pyarrow.csv.write_csv(pa.table(columns | events), file)
    file.write_bytes(file.read_bytes().translate(bytes.maketrans(b",.", b";,")))
    return {
        "csv": DataConfig(path=str(work / "plain.csv")),
        "commas": DataConfig(path=str(file), order="time", client="user"),
        "parquet": DataConfig(path=str(work / "table.parquet")),
    }


def loading_cost(config: DataConfig) -> Figures:
    """The process's own memory is watched, since tracemalloc does not see Arrow's."""
    process = psutil.Process()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        loaded = pool.submit(load_dataset, config)
        while wait([loaded], 0.002).not_done:
            peak = max(peak, process.memory_info().rss)
    started = time.perf_counter()
    load_dataset(config)
    return {"s": time.perf_counter() - started, "mib": (peak - before) / 2**20}


def startup(work: Path) -> Figures:
    def seconds(*arguments: str) -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "accum", *arguments], check=True, capture_output=True)
        return time.perf_counter() - started

    commands = {"help_s": ["--help"], "check_s": ["check", "demo"]}
    return {
        name: statistics.median(seconds(*words) for _ in range(5))
        for name, words in commands.items()
    }


PARTS = {part.__name__: part for part in (startup, loading, tables, workers, wide, driver, memory)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            print(
                json.dumps(
                    {key: round(value, 3) for key, value in PARTS[name](Path(scratch)).items()}
                ),
                flush=True,
            )
