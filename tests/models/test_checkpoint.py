import datetime
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file, save_model
from torch import nn

from accum import InputError
from accum.models.checkpoint import load_checkpoint
from accum.models.user.preflight import preflight
from tests.models import zoo
from tests.models.helpers import config_of, model_of


class Settings(dict):
    pass


class History(list):
    pass


def prefixed(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def doubled(state):
    return {key: 2 * value for key, value in state.items()}


OBJECTS = {
    "folder": Path("runs"),
    "curve": np.arange(4.0),
    "when": datetime.datetime(2024, 1, 2),
    "hyper_parameters": Settings(lr=0.1, inner=Settings(a=1)),
    "log": defaultdict(list, loss=[1.0]),
    "history": History([1, 2]),
    "epochs": range(3),
}
WRAPPINGS = {
    "compile and DDP": lambda s: prefixed("module._orig_mod.", s),
    "a compiled part": lambda s: {k.replace("body.", "body._orig_mod."): v for k, v in s.items()},
    "opacus": lambda s: {"module_state_dict": prefixed("_module.", s)},
    "lightning": lambda s: {
        "state_dict": prefixed("backbone.", s) | {"loss.weight": torch.ones(10)}
    },
    "averaged": lambda s: prefixed("module.", s) | {"n_averaged": torch.tensor(3)},
    "another name": lambda s: {"run": {"weights": s}, "rng": torch.get_rng_state()},
    "beside its settings": lambda s: {"model": {"depth": 2}, "weights": s},
    "beside its average": lambda s: {"model_ema": doubled(s), "model": s},
    "beside objects": lambda s: OBJECTS | {"model": s},
    "among objects": lambda s: OBJECTS | s,
}


@pytest.fixture
def state(data):
    return dict(model_of("plain", data, seed=3).state_dict())


def loaded(path, data, name="plain"):
    load_checkpoint(path, model := model_of(name, data))
    return list(model.state_dict().values())


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("zipped", [True, False])
def test_the_same_weights_load_from(wrapping, zipped, state, data, tmp_path):
    torch.save(WRAPPINGS[wrapping](state), tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    torch.testing.assert_close(loaded(tmp_path / "a.pt", data), list(state.values()))


@pytest.mark.parametrize("prefix", ["", "module."])
def test_a_wrapped_model_takes_keys_with_or_without_its_prefix(prefix, state, data, tmp_path):
    save_file(prefixed(prefix, state), tmp_path / "weights.bin")
    torch.testing.assert_close(
        loaded(tmp_path / "weights.bin", data, "parallel"), list(state.values())
    )


def test_tensors_that_are_left_out_get_a_notice(state, data, tmp_path):
    whole = prefixed("1.", state) | {"0.mean": torch.ones(1), "loss": nn.MSELoss()}
    torch.save(whole, tmp_path / "a.pt")
    (notice,) = preflight(config_of("plain", {"model.checkpoint": tmp_path / "a.pt"}), data)
    assert "`0.mean`" in notice


def test_safetensors_keeps_a_tied_weight_once(tmp_path):
    saved, model = (nn.Sequential(*[nn.Linear(2, 2)] * 2) for _ in range(2))
    save_model(saved, tmp_path / "a.safetensors")
    load_checkpoint(tmp_path / "a.safetensors", model)
    torch.testing.assert_close(model.state_dict(), saved.state_dict())


def test_a_part_of_a_larger_network_is_not_taken_for_the_model(tmp_path):
    torch.save(nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 3)).state_dict(), tmp_path / "a.pt")
    with pytest.raises(InputError, match="2 others"):
        load_checkpoint(tmp_path / "a.pt", nn.Sequential(nn.Linear(2, 2)))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda s: prefixed("student.", s) | prefixed("teacher.", doubled(s)), "more than one set"),
        (lambda s: prefixed("model.", s | {"more.weight": torch.ones(1)}), "1 others.*more.weight"),
        (lambda s: {k: v for k, v in s.items() if k != "head.bias"}, "lacks 1 keys.*head.bias"),
        (lambda s: s | {"head.bias": torch.ones(3)}, "size mismatch for head.bias"),
        (lambda s: nn.Linear(2, 2), "Linear, which is never loaded"),
        (lambda s: {"model": nn.Linear(2, 2), "step": torch.ones(1)}, "Linear, which is never"),
        (lambda s: [1, 2], "no dict of weights"),
    ],
)
def test_what_does_not_fit_is_refused(change, expected, state, data, tmp_path):
    torch.save(change(state), tmp_path / "a.pt")
    with pytest.raises(InputError, match=expected):
        loaded(tmp_path / "a.pt", data)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_other_files_are_named(state, data, tmp_path):
    zoo.scripted(data.shape, 10).save(tmp_path / "TorchScript")
    (tmp_path / "folder").mkdir()
    torch.save(state, cut := tmp_path / "damaged")
    cut.write_bytes(cut.read_bytes()[:900])
    for name in ("TorchScript", "folder", "damaged"):
        with pytest.raises(InputError, match=f"{name} is (a )?{name}"):
            loaded(tmp_path / name, data)


@pytest.mark.parametrize("name", ["a.npy", "a.onnx"])
def test_another_format_is_refused_with_those_that_are_read(name, data, tmp_path):
    np.save(tmp_path / "a.npy", np.ones(3))
    (tmp_path / "a.onnx").write_bytes(b"\x08\x07\x12\x07pytorch")
    with pytest.raises(InputError, match=r"safetensors, numpy.savez or torch.save.*model.factory"):
        loaded(tmp_path / name, data)


def test_no_object_beside_the_weights_is_built(state, data, tmp_path):
    class Call:
        def __init__(self, *reduced):
            self.reduced = reduced

        def __reduce__(self):
            return self.reduced

    marker = tmp_path / "ran.npy"
    torch.save({"model": state, "x": Call(np.save, (str(marker), [1]))}, tmp_path / "a.pt")
    torch.testing.assert_close(loaded(tmp_path / "a.pt", data), list(state.values()))
    torch.save(
        {"model": state, "x": Call(subprocess.call, (["touch", str(marker)],))}, tmp_path / "a.pt"
    )
    with pytest.raises(InputError, match="never loaded"):
        loaded(tmp_path / "a.pt", data)
    assert not marker.exists()


def normed(seed):
    torch.manual_seed(seed)
    layers = [nn.Linear(3, 3) for _ in range(5)]
    model = nn.Sequential(layers[0], nn.BatchNorm1d(3), *layers[1:])
    model(torch.randn(8, 3))
    return model


def arrays(state):
    return {key: tensor.detach().numpy() for key, tensor in state.items()}


ARCHIVES = {
    "in order": lambda file, s: np.savez(file, *s.values()),
    "by name": lambda file, s: np.savez_compressed(file, **s, note="round 3"),
    "averaged": lambda file, s: np.savez(
        file, *(np.atleast_1d(a).astype(">f8") for a in s.values())
    ),
    "no counters": lambda file, s: np.savez(file, *(a for a in s.values() if a.ndim)),
}


@pytest.mark.parametrize("form", ARCHIVES)
def test_a_numpy_archive_is_loaded(form, tmp_path):
    ARCHIVES[form](tmp_path / "a.npz", arrays(state := normed(1).state_dict()))
    load_checkpoint(tmp_path / "a.npz", model := normed(2), pytest.fail)
    torch.testing.assert_close(model.state_dict(), state)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda a: a[:-2], "13 unnamed arrays, but the state dict has 15"),
        (lambda a: a[::-1], r"array 0 has the shape \(3,\).*`0.weight`"),
        (lambda a: a[:4] + a[7:], "not frozen.*running_mean"),
        (lambda a: [np.array(a, dtype=object)], "NumPy archive.*never loaded"),
    ],
)
def test_an_archive_that_does_not_fit_is_refused(change, expected, tmp_path):
    np.savez(tmp_path / "a.npz", *change(list(arrays(normed(1).state_dict()).values())))
    with pytest.raises(InputError, match=f"{expected}.*model.factory.*burn_in.epochs: 0"):
        load_checkpoint(tmp_path / "a.npz", normed(2))


@pytest.mark.parametrize("name", ["a.npz", "a.pt"])
def test_the_weights_that_train_load_over_the_frozen_ones(name, tmp_path):
    head, model, told = normed(1)[4:].state_dict(), normed(2), []
    model[:4].requires_grad_(False)
    np.savez(tmp_path / "a.npz", *arrays(head).values())
    torch.save(head, tmp_path / "a.pt")
    load_checkpoint(tmp_path / name, model, told.append)
    torch.testing.assert_close(model.state_dict(), normed(2).state_dict() | head)
    assert "frozen tensors, such as `0.weight`" in told[0]
    model[3].requires_grad_(True)
    with pytest.raises(InputError, match="does not fit"):
        load_checkpoint(tmp_path / name, model)


def test_frozen_weights_under_other_names_are_not_passed_over(tmp_path):
    model = normed(2)
    model[:4].requires_grad_(False)
    parts = {"head": model[4:].state_dict(), "body": {"w": torch.ones(3)}}
    torch.save(parts, tmp_path / "a.pt")
    with pytest.raises(InputError, match="does not fit"):
        load_checkpoint(tmp_path / "a.pt", model)
