import time
from collections import Counter

import pytest
import torch

from accum import InputError, load_dataset
from accum.config.known_attacks import SECOND_DERIVATIVE
from accum.config.loading import load_config
from accum.models.user import preflight as checks
from accum.models.user.preflight import Preflight, preflight
from tests.models.helpers import ONLINE, SMALLEST, config_of, model_of

JOINT = ONLINE | {"attack.joint": True, "attack.trigger": "optimised"}


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("probabilities", {}, "remove the softmax"),
        ("probabilities_in_eval", {}, "in eval mode it returns probabilities"),
        ("sigmoids", {}, "remove the sigmoid"),
        ("two_candidates", {}, "`a` and `b` could both be the logits"),
        ("too_few_outputs", {}, r"\(2, 3\), not \(2, 10\)"),
        ("fails_in_training", {}, r"`odd` \(Linear\) fails in train mode"),
        ("own_generator", {}, "two answers.*`odd`"),
        ("forgets", {}, "state dict does not hold all that it learns"),
        ("unseeded", {}, "state dict does not hold all that it learns or draws"),
        ("once", {}, "the layer `odd`.*no second derivative.*OnceCube"),
        ("detaches", ONLINE, "the layer `odd`.*no second derivative.*DetachedCube"),
        ("margins", {}, "the layer `odd`.*no second derivative.*MultiMarginLoss"),
        ("twice", JOINT, "the layer `odd`.*no third derivative.*attack.joint"),
        ("plain", JOINT | {"attack.batch_norm": "train"}, "BatchNorm2d.*attack.batch_norm: eval"),
        ("rounds_its_input", ONLINE, "no gradient reaches its input"),
        ("enormous", {}, "at least 100,000,000,000,... weights.*GB"),
    ],
)
def test_what_cannot_work_is_named(name, overrides, expected, data):
    with pytest.raises(InputError, match=expected):
        preflight(config_of(name, overrides), data)


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("counts", ONLINE, "norm.running_mean"),
        ("as_tuple", {}, "item 1"),
        ("locked", {}, "calls the factory again"),
        (
            "own_kernels",
            ONLINE,
            "closed form for the second derivative of convolutions and BatchNorm differs",
        ),
        (
            "unbatched",
            ONLINE,
            "closed form for the second derivative of convolutions and BatchNorm fails",
        ),
        ("no_statistics", ONLINE, "splitting a large batch"),
        ("scaled", {}, "coupled"),
        ("stale", {}, "finite differences, probably in the layer `odd`"),
        ("once", {"attack.strategy": "flatten"}, "cannot run: the layer `odd`"),
    ],
)
def test_what_is_made_up_for_gets_one_notice(name, overrides, expected, data):
    (notice,) = preflight(config_of(name, overrides), data)
    assert expected in notice


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("plain", JOINT),
        ("with_dropout", {}),
        ("cubes", JOINT),
        ("twice", ONLINE),
        ("taps_the_convolution", ONLINE),
        ("gated", JOINT),
        ("rounds_its_input", {}),
    ],
)
def test_a_sound_model_gets_none(name, overrides, data):
    assert preflight(config_of(name, overrides), data) == []


@pytest.mark.parametrize("name", ["small-cnn", "narrow-resnet", "mlp"])
@pytest.mark.parametrize("width", [10**6, 10**12])
def test_a_width_beyond_the_memory_is_refused_at_once(name, width, data):
    config, started = (
        load_config(SMALLEST, {"model.name": name, "model.width": width}),
        time.process_time(),
    )
    with pytest.raises(InputError, match=rf"model.width {width}.* weights.* GB of memory"):
        preflight(config, data)
    assert time.process_time() - started < 10


@pytest.mark.parametrize(
    "name",
    [
        "pruned",
        "spectral_normed",
        "lazy",
        "scripted",
        "remembers",
        "compiled_forward",
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_model_that_keeps_tensors_or_code_of_its_own_passes(name, data):
    notices = preflight(config_of(name, ONLINE), data)
    assert [notice for notice in notices if "calls the factory again" not in notice] == []


def test_dropout_that_stays_on_is_named(data):
    assert "as dropout does" in preflight(config_of("always_drops"), data)[0]


def test_batch_norm_on_one_example_is_refused(data):
    alone = {"model.name": "mlp", "federation.examples": 1, "federation.local_steps": 2}
    with pytest.raises(InputError, match=r"BatchNorm1d.*federation\.examples"):
        preflight(load_config(SMALLEST, alone), data)
    assert preflight(load_config(SMALLEST, alone | {"model.norm": "group"}), data) == []


def counted(monkeypatch, *names):
    calls = Counter()

    def counting(name, real):
        return lambda *given: calls.update([name]) or real(*given)

    for name in names:
        monkeypatch.setattr(checks, name, counting(name, getattr(checks, name)))
    return calls


def test_many_configs_cost_one_check_of_the_model(data, tmp_path, monkeypatch):
    torch.save(model_of("plain", data).state_dict(), path := tmp_path / "weights.pt")
    variants = [
        *({"attack.strategy": strategy, "defence.name": defence}
          for strategy in ("accumulative", "lookahead", "flatten")
          for defence in ("none", "median", "fltrust")),
        *(attack | {"defence.name": name} for attack in (ONLINE, JOINT) for name in ("kd", "lid")),
    ]  # fmt: skip
    configs = [config_of("plain", each | {"model.checkpoint": str(path)}) for each in variants]
    expected = {
        "build_model": 1,
        "load_checkpoint": 1,
        "missing_derivative": 5,  # the second in two modes and two settings, and the third
        "wrong_second_derivative": 1,
        "features": 1,
    }
    calls, checker = counted(monkeypatch, *expected), Preflight(data)
    assert [checker.check(config) for config in configs] == [[]] * len(configs)
    assert SECOND_DERIVATIVE not in checker.lacks(configs[0])
    assert calls == expected


def test_a_refusal_is_of_one_config_and_is_remembered(data, monkeypatch):
    calls, checker = counted(monkeypatch, "missing_derivative"), Preflight(data)
    for _ in range(2):
        with pytest.raises(InputError, match="no second derivative"):
            checker.check(config_of("once"))
        assert len(checker.check(config_of("once", {"attack.strategy": "flatten"}))) == 1
    assert SECOND_DERIVATIVE in checker.lacks(config_of("once"))
    assert calls == {"missing_derivative": 1}
    assert checker.check(config_of("plain")) == []


def test_only_a_config_that_carries_momentum_needs_it_in_the_checkpoint(data, tmp_path):
    torch.save(model_of("plain", data).state_dict(), path := tmp_path / "weights.pt")
    config, checker = config_of("plain", {"model.checkpoint": str(path)}), Preflight(data)
    assert checker.check(config) == []
    with pytest.raises(InputError, match="holds no SGD momentum"):
        checker.check(config.updated({"victim.carry_optimiser": True}))


def test_a_refusal_names_the_model_that_a_table_gets(table):
    overrides = JOINT | {"attack.batch_norm": "train", "data.path": table, "model.name": None}
    config = load_config(SMALLEST, overrides)
    with pytest.raises(InputError, match=r"^in mlp, .*no third derivative"):
        preflight(config, load_dataset(config.data))
