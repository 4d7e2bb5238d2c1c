import torch

from accum.models.building import build_model
from accum.models.gradients.basic import flat, gradient
from accum.models.gradients.latest import Latest
from tests.support import CPU, tiny


def test_a_pass_is_repeated_only_for_other_examples_weights_or_buffers(data):
    model, other = (build_model(tiny().model, data, 0) for _ in range(2))
    first, second = (data.train.batch(slice(start, start + 8), CPU) for start in (0, 8))
    passes = []

    def work(model, batch):
        passes.append(flat(gradient(model, batch)))
        return passes[-1].clone()

    latest = Latest(work)
    latest(model, first).zero_()
    assert latest(other, first).equal(passes[0]) and len(passes) == 1
    torch.testing.assert_close(other.state_dict(), model.state_dict(), rtol=0, atol=0)

    latest(model, first)  # the first pass has moved BatchNorm's statistics
    other.load_state_dict(build_model(tiny().model, data, 0).state_dict())
    latest(other, second)
    latest(build_model(tiny().model, data, 1), second)
    assert len(passes) == 4
