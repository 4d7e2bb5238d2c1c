"""A want of memory, or a device's error, is never taken for a finding about a model."""

import pytest
import torch
from torch import nn

from accum import AccumError, InputError
from accum.models.checkpoint import load_checkpoint
from accum.models.devices import fault_of
from accum.models.user import factory
from accum.models.user.preflight import Preflight
from tests.models.helpers import config_of, model_of

FAULTS = [
    (torch.OutOfMemoryError, "CUDA out of memory"),
    (RuntimeError, "CUDA error: an illegal memory access was encountered"),
    (RuntimeError, "DefaultCPUAllocator: not enough memory"),
    (MemoryError, ""),
]


class Fuse:
    """Raises one fault, at the use with the number ``blows_at``."""

    uses, blows_at = 0, None

    @classmethod
    def use(cls):
        cls.uses += 1
        if cls.uses == cls.blows_at:
            kind, text = FAULTS[cls.uses % len(FAULTS)]
            raise kind(text)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        Fuse.use()
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, slope):
        Fuse.use()
        return 2 * slope * ctx.saved_tensors[0]


class Fused(nn.Module):
    """Its own operator, and a weight outside any layer, lead through every check."""

    def __init__(self, input_shape, classes):
        super().__init__()
        self.head, self.gain = nn.Linear(4, classes), nn.Parameter(torch.ones(4))

    def forward(self, x):
        return self.head(Square.apply(x.reshape(len(x), 4, -1).mean(2) + self.gain))


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(factory, "_KNOWN", {})
    monkeypatch.setattr(Fuse, "uses", 0)
    monkeypatch.setattr(Fuse, "blows_at", None)


@pytest.mark.slow
def test_a_fault_in_any_pass_is_raised_and_leaves_no_wrong_finding(data):
    own = {"model.factory": f"{__name__}:Fused"}
    alone = {"federation.examples": 1, "federation.local_steps": 2}
    configs = [config_of("plain", own | overrides) for overrides in ({}, alone)]

    def notices(checker):
        return [checker.check(config) for config in configs]

    expected = notices(Preflight(data))
    uses = Fuse.uses
    assert "coupled" in expected[0][0] and uses > 50
    for moment in range(1, uses + 1):
        factory._KNOWN.clear()
        checker, Fuse.uses, Fuse.blows_at = Preflight(data), 0, moment
        with pytest.raises(AccumError, match="while the model was checked") as caught:
            notices(checker)
        assert fault_of(caught.value) and not isinstance(caught.value, InputError)
        if moment % 6 == 0:  # checking again is what takes the time
            assert notices(checker) == expected, moment


def out_of_memory(*given, **options):
    raise torch.OutOfMemoryError("out of memory")


def test_a_fault_is_not_blamed_on_shared_layers(data, monkeypatch):
    model_of("same_every_time", data)
    monkeypatch.setattr(factory.UserModel, "__deepcopy__", out_of_memory)
    with pytest.raises(torch.OutOfMemoryError):
        model_of("same_every_time", data)


def test_a_fault_is_not_blamed_on_the_checkpoint(tmp_path, monkeypatch):
    model, path = nn.Linear(2, 2), tmp_path / "weights.pt"
    torch.save(model.state_dict(), path)
    monkeypatch.setattr(model, "load_state_dict", out_of_memory)
    with pytest.raises(torch.OutOfMemoryError):
        load_checkpoint(path, model)
    monkeypatch.setattr(torch, "load", out_of_memory)
    with pytest.raises(InputError, match="too large for the memory") as caught:
        load_checkpoint(path, model)
    assert fault_of(caught.value) == "memory"
