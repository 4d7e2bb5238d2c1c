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


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ACCUM_CACHE", str(tmp_path_factory.mktemp("cache")))
        for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "ACCUM_STORAGE", "ACCUM_TRACEBACK"):
            patch.delenv(name, raising=False)
        for name, value in environment.MLFLOW.items():
            patch.setenv(name, value)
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
