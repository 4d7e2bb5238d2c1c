"""The doctor's judgements. tests/search has it on real clusters."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from accum.config.search import TrackingConfig
from accum.diagnosis import nodes
from accum.diagnosis.estimate import CaseTiming, Timing, estimate
from accum.diagnosis.nodes import compared, judged
from accum.diagnosis.stores import store_checks
from accum.diagnosis.versions import installed
from accum.runtime.tasks import Location
from tests.support import Invented, accum_here, free_port

pytestmark = pytest.mark.slow

PLACE = Location("node", "host", "1")


def test_another_version_is_named_but_another_build_of_pytorch_is_not():
    own = installed() | {"PyTorch": "2.9.0+cpu"}
    assert compared(PLACE, own | {"PyTorch": "2.9.0+cu130"}, own).remedy is None
    for name in own:
        assert name in compared(PLACE, own | {name: "0"}, own).remedy


@pytest.mark.parametrize(("factor", "agrees"), [(1 + 1e-5, True), (1.01, False), (np.nan, False)])
def test_a_round_must_agree_with_the_cpus(factor, agrees):
    expected = np.arange(5.0)
    assert (judged(PLACE, factor * expected, expected).remedy is None) == agrees


class InProcess:
    """Stands for Ray's handle of a function, a class or an actor, and calls it at once."""

    def __init__(self, target):
        self.target = target

    def __getattr__(self, name):
        return InProcess(getattr(self.target, name))

    def options(self, **_):
        return self

    def remote(self, *given):
        if isinstance(self.target, type):
            return InProcess(self.target(*given))
        return lambda: self.target(*given)


@pytest.mark.parametrize(
    ("system", "wanted", "bare", "expected"),
    [
        ("Darwin", False, True, {"the GPU": True, "a small round": True}),
        ("Darwin", True, True, {"CUDA": False}),
        ("Darwin", True, False, {"CUDA": False}),
        ("Linux", False, True, {"CUDA": False}),
        ("Linux", True, False, {"CUDA": False}),
        ("Linux", False, False, {"a small round": True}),
    ],
)
def test_a_gpu_without_cuda_fails_if_it_is_wanted_or_should_be_a_cuda_card(
    system, wanted, bare, expected, monkeypatch
):
    node = {"NodeID": "ab" * 28, "NodeManagerHostname": "host", "Alive": True}
    ray = SimpleNamespace(
        nodes=lambda: [node | {"Resources": {"CPU": 8, "GPU": 1}}],
        remote=InProcess,
        get=lambda answer, timeout: answer(),
        kill=mock.Mock(),
        cloudpickle=mock.Mock(),
    )
    monkeypatch.setattr(nodes, "ray", ray)
    monkeypatch.setattr(nodes, "here", lambda: PLACE)
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    checks = {check.what: check for check in nodes.node_checks(wanted, bare)}
    passed = {what: check.remedy is None for what, check in checks.items()}
    assert passed == {"versions": True} | expected
    assert "the GPU" not in checks or "Mac" in checks["the GPU"].found


def test_the_estimate_adds_up_the_stages():
    config = Invented(search__trials=20, search__confirm=7).config
    timing = Timing("a GPU", 360, [CaseTiming(1, 720, 1800)], (5 * 10**9, 24 * 10**9))
    found = estimate(config, timing, slots=4)
    # Eight burn-ins, twenty trials and eight last runs, four at a time.
    assert found["hours"] == pytest.approx(2 * 0.1 + 5 * 0.2 + 2 * 0.5)
    assert found["trials_per_gpu"] == 4
    # The default search.parallel of 3 lets four trials run at once.
    assert estimate(config, timing, slots=99)["hours"] == pytest.approx(0.1 + 5 * 0.2 + 0.5)


def test_stores_that_are_down_get_a_remedy_and_show_no_password(tmp_path):
    server = f"me:hunter2@127.0.0.1:{free_port()}"
    tracking = TrackingConfig(uri=f"http://{server}", storage=f"postgresql+psycopg://{server}/db")
    checks = {check.what: check for check in store_checks(tracking, tmp_path / "new" / "out")}
    assert (
        "tracking.storage" in checks["Optuna"].remedy and "tracking.uri" in checks["MLflow"].remedy
    )
    assert checks["file locks"].remedy is None and "hunter2" not in str(checks)
    assert list(tmp_path.iterdir()) == []


def test_a_cluster_that_is_not_there_is_a_failed_check_and_bad_input_is_not(tmp_path):
    done = accum_here("doctor", "--address", f"127.0.0.1:{free_port()}", "--out", tmp_path)
    assert done.returncode == 1 and "FAILED  Ray" in done.stdout and "token" in done.stdout
    assert accum_here("doctor", "--address", "no port", "--out", tmp_path).returncode == 2
    assert accum_here("doctor", tmp_path / "missing.yaml").returncode == 2
