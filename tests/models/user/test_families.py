import numpy as np
import pytest
from torch import nn

from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.models.anatomy import head
from accum.models.building import build_model
from accum.models.user.preflight import preflight
from tests.models.helpers import SMALLEST, run
from tests.support import CPU

FAMILIES = [
    "vit",
    "mobilenet_v3",
    "efficientnet",
    "convnext",
    "swin",
    "densenet",
    "shufflenet",
    "regnet",
]


@pytest.fixture(scope="module")
def colours(tmp_path_factory):
    """Each of three classes is bright in its own channel."""
    labels = np.arange(120) % 3
    pixels = np.random.default_rng(0).integers(128, size=(120, 3, 32, 32), dtype=np.uint8)
    pixels[np.arange(120), labels] += 100
    np.savez(path := tmp_path_factory.mktemp("colours") / "colours.npz", x=pixels, y=labels)
    return path


def of(family):
    return {"model.factory": f"tests.models.families:{family}"}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("setting", ["federated", "online"])
@pytest.mark.parametrize("strategy", ["accumulative", "lookahead"])
def test_it_runs(family, setting, strategy, colours):
    baselines = family in FAMILIES[:2] and strategy == "accumulative"
    overrides = {
        "attack.setting": setting,
        "attack.strategy": strategy,
        "search.baselines": baselines,
    }
    figures = run(colours, of(family) | overrides)
    assert figures["ending"] in ("finished", "fired") and figures["step"] > 0
    assert figures["drop"] == pytest.approx(figures["accuracy_before"] - figures["accuracy_after"])


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_it_keeps_its_fast_paths_and_its_head_is_found(family, colours):
    config = load_config(
        SMALLEST, of(family) | {"data.path": str(colours), "attack.setting": "online"}
    )
    data = load_dataset(config.data)
    assert preflight(config, data) == []
    model = build_model(config.model, data, 0)
    last = [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1]
    assert head(model, data.train.batch(slice(4), CPU).x) is last
