import argparse
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from accum import InputError
from accum.models.building import build_model
from accum.models.burn_in import CacheEntry, burn_in_here, initial
from tests.support import CPU, tiny


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ACCUM_CACHE", str(tmp_path / "cache"))


def trained(config, data):
    epochs = []
    return burn_in_here(config, data, CPU, lambda done, total: epochs.append(done)), epochs


def test_it_is_trained_once_however_many_ask(data):
    entry = CacheEntry(tiny(), data)
    with ThreadPoolExecutor(1) as pool:
        with entry.lock:
            waiting = pool.submit(trained, tiny(), data)
            with pytest.raises(TimeoutError):
                waiting.result(0.5)
        assert waiting.result()[1] == [1, 2, 3, 4]
    assert trained(tiny(attack__steps=9), data)[1] == []


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"burn_in__lr": 0.2},
        {"burn_in__epochs": 2},
        {"data__augment": True},
        {"model__norm": "group"},
    ],
)
def test_what_affects_it_changes_its_key(change, data):
    assert CacheEntry(tiny(**change), data).path != CacheEntry(tiny(), data).path


def test_an_edit_to_a_module_that_the_factory_imports_changes_its_key(data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "nets").mkdir()
    (tmp_path / "nets" / "main.py").write_text("from .parts import make")
    (parts := tmp_path / "nets" / "parts.py").write_text(
        "from tests.fixtures.user_models import with_dropout as make"
    )
    config = tiny(model__factory="nets.main:make")
    before = CacheEntry(config, data).path
    assert CacheEntry(config, data).path == before
    parts.write_text(parts.read_text() + "  # edited")
    assert CacheEntry(config, data).path != before


def test_it_resumes_from_its_last_epoch_and_rebuilds_a_corrupt_entry(data):
    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        burn_in_here(tiny(), data, CPU, stop)
    resumed, epochs = trained(tiny(), data)
    assert epochs == [3, 4]
    path = CacheEntry(tiny(), data).path
    path.write_bytes(path.read_bytes()[:-50] + bytes(50))
    rebuilt, epochs = trained(tiny(), data)
    assert epochs == [1, 2, 3, 4]
    torch.testing.assert_close(resumed.state, rebuilt.state, rtol=0, atol=0)


def test_the_authors_checkpoint_format_stands_in(data, tmp_path):
    model = build_model(tiny().model, data, 7)
    sgd = torch.optim.SGD(model.parameters(), 0.1, 0.9)
    model(data.train.batch(slice(4), CPU).x).sum().backward()
    sgd.step()
    net = {f"module.{key}": value for key, value in model.state_dict().items()}
    content = {
        "net": net,
        "optimizer": sgd.state_dict(),
        "epoch": 3,
        "err_cls": np.float64(0.2),
        "args": argparse.Namespace(lr=0.1),
    }
    torch.save(content, tmp_path / "a.pth")
    start, epochs = trained(tiny(model__checkpoint=tmp_path / "a.pth"), data)
    torch.testing.assert_close(start.state, dict(model.state_dict()))
    assert epochs == [0] and start.velocity is not None


def test_a_checkpoint_cannot_run_code(data, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"net": Payload()}, tmp_path / "a.pth")
    with pytest.raises(InputError, match="never loaded"):
        initial(tiny(model__checkpoint=tmp_path / "a.pth"), data)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("factory", "expected"),
    [("nowhere:make", "cannot load"), ("builtins:dict", "not a torch.nn.Module")],
)
def test_a_bad_factory_is_named(factory, expected, data):
    with pytest.raises(InputError, match=expected):
        initial(tiny(model__factory=factory), data)
