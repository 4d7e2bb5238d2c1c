"""A device's fault ends the run. It must never pass for code that has no gradient or no copy."""

import pytest
import torch

import accum
from accum.models.copying import fork
from accum.models.devices import fault_of
from tests.support import TINY

FAULTS = {
    "full": torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    "full, in cuBLAS": RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"),
    "broken": torch.AcceleratorError("CUDA error: an illegal memory access was encountered"),
}
NO_GRADIENT = RuntimeError("Can't call numpy() on Tensor that requires grad")


class Failing(accum.Defence):
    """It fails only under a gradient, where a run needs the most memory."""

    error, failures = None, 0

    def seeing(self, tensor):
        if tensor.requires_grad:
            Failing.failures += 1
            raise self.error
        return tensor


class Bound(Failing):
    def clip(self, update):
        return self.seeing(update).clamp(-1, 1)


class Detector(Failing):
    def anomaly(self, model, batch):
        return -self.seeing(batch.x).mean((1, 2, 3))

    def screen(self, model, batch, step):
        return accum.Screening(batch, float((batch.x == 0).float().mean() < 0.7))


def run(defence, error, monkeypatch):
    monkeypatch.setattr("accum.defences.registry.resolve", lambda spec, key: defence)
    monkeypatch.setattr(Failing, "error", error)
    monkeypatch.setattr(Failing, "failures", 0)
    attack = {"setting": "online", "strategy": "lookahead", "trigger": "clean", "steps": 1}
    settings = {f"attack.{key}": value for key, value in attack.items()}
    return accum.run(TINY, settings | {"defence.name": "m:Mine", "search.baselines": False})


@pytest.mark.parametrize("defence", [Bound, Detector])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_under_the_attackers_gradient_ends_the_run(defence, fault, monkeypatch):
    with pytest.raises((RuntimeError, accum.AccumError)) as raised:
        run(defence, FAULTS[fault], monkeypatch)
    assert fault_of(raised.value) == fault_of(FAULTS[fault]) and Failing.failures == 1


@pytest.mark.parametrize("defence", [Bound, Detector])
def test_a_defence_that_has_no_gradient_is_still_attacked(defence, monkeypatch):
    assert run(defence, NO_GRADIENT, monkeypatch)["step"] == 1 and Failing.failures > 0


def test_state_whose_copy_met_a_fault_is_not_shared_instead():
    class Rewording:
        def __deepcopy__(self, memo):
            raise TypeError("cannot copy") from FAULTS["full"]

    holder = Rewording()
    holder.state = Rewording()
    with pytest.raises(TypeError, match="cannot copy"):
        fork(holder, ())
