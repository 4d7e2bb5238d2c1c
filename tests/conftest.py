import gc
import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from accum import environment
from accum.config.loading import load_config
from accum.data.loading import load_dataset
from tests.support import SWEEP, TINY, accum_cli, write_config

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)

# These read `swept` or `audited`, which each process that runs one of them would make again.
TOGETHER = ("tests/search/test_sweep.py", "tests/reporting/test_pages.py", "tests/tracking/")
# The slowest start first, so that no process is left with a long file at the end.
LONGEST = (
    "tests/search/test_on_one_ray.py",
    "tests/runtime/test_slurm.py",
    TOGETHER[0],
    "tests/runtime/test_cluster.py",
    "tests/devices/test_benchmark.py",
    "tests/auditing/test_audit.py",
    "tests/simulation/test_every_pair.py",
    "tests/runtime/test_workers.py",
    "tests/runtime/test_one_worker_and_four.py",
    "tests/test_tutorial.py",
    "tests/search/test_survival.py",
    "tests/devices/test_agreement.py",
    "tests/runtime/test_trainable.py",
    "tests/runtime/test_privacy.py",
    "tests/simulation/test_threat.py",
    "tests/attacks/test_lookahead.py",
)


def unit_of(test):
    """What one process runs as a whole."""
    return TOGETHER[0] if test.startswith(TOGETHER) else test.partition("::")[0]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    from xdist.scheduler import LoadFileScheduling

    class ByUnit(LoadFileScheduling):
        _split_scope = staticmethod(unit_of)

    config.option.loadscopereorder = False  # it would start with the files of the most tests
    return ByUnit(config, log) if config.option.dist == "loadfile" else None


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        ranks = {unit: rank for rank, unit in enumerate(LONGEST)}
        items.sort(key=lambda item: ranks.get(unit_of(item.nodeid), len(LONGEST)))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that the tests have imported


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ACCUM_CACHE", str(tmp_path_factory.mktemp("cache")))
        for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "ACCUM_STORAGE", "ACCUM_TRACEBACK"):
            patch.delenv(name, raising=False)
        for name, value in environment.MLFLOW.items():
            patch.setenv(name, value)
        # The tests start Ray dozens of times, and Tune's actors cannot use a prestarted worker.
        for name in ("RAY_enable_worker_prestart", "RAY_prestart_worker_first_driver"):
            patch.setenv(name, "0")
        yield


@pytest.fixture(scope="session")
def data():
    return load_dataset(load_config(TINY).data)


@pytest.fixture(scope="session")
def test_data():
    if not os.environ.get("ACCUM_TEST_DATA"):
        pytest.skip("ACCUM_TEST_DATA is not set")
    return Path(os.environ["ACCUM_TEST_DATA"])


@pytest.fixture(scope="session")
def swept(tmp_path_factory):
    """One small sweep through the command line, in a folder with an awkward name. Read only."""
    work = tmp_path_factory.mktemp("swept")
    folder = work / "rüns 100% #1?" / "a b"
    config = write_config(work / "small.yaml", SWEEP)
    done = accum_cli("sweep", config, "--out", folder)
    assert done.returncode == 0, done.stderr
    done.folder, done.config = folder, config
    return done


@pytest.fixture
def copied(swept, tmp_path):
    return Path(shutil.copytree(swept.folder, tmp_path / "moved here"))
