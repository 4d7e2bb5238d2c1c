"""The convolutions that a GPU's graphs use give PyTorch's own results."""

import pytest
import torch
import torch.nn.functional as F

from accum.attacks.crafting.alignment import BatchGradient, alignment_gradient
from accum.config.loading import load_config
from accum.models.building import build_model
from accum.models.gradients import products
from accum.models.gradients.basic import flat
from tests.support import CPU


@pytest.mark.parametrize(("channels", "dtype"), [(3, torch.float64), (4, torch.float32)])
@pytest.mark.parametrize("stride", [1, 2, (1, 3)])
@pytest.mark.parametrize(("kernel", "padding"), [((3, 3), 1), ((1, 1), 0), ((3, 2), (0, 1))])
def test_a_convolution_and_both_its_gradients(
    stride, kernel, padding, channels, dtype, monkeypatch
):
    torch.manual_seed(0)
    shapes = (6, channels, 7, 8), (4, channels, *kernel)
    x, w = ((torch.randn(shape, dtype=dtype) / 4).requires_grad_() for shape in shapes)

    def passes():
        y = F.conv2d(x, w, None, stride, padding)
        return y, *torch.autograd.grad(y.sin().sum(), (x, w))

    expected, calls, patches = passes(), [], products._patches
    monkeypatch.setattr(products, "_patches", lambda *given: calls.append(1) or patches(*given))
    with products.Products():
        torch.testing.assert_close(passes(), expected)
    assert len(calls) >= 2


def test_the_papers_update_on_a_resnet(data):
    config = load_config({"model": {"name": "narrow-resnet", "width": 8}})
    model = build_model(config.model, data, 0).double()
    batches = [data.train.batch(rows, CPU) for rows in (slice(4), slice(4, 10))]

    def update():
        gradients = (BatchGradient(model, b._replace(x=b.x.double())) for b in batches)
        return flat(alignment_gradient(*gradients, "cosine")[0])

    with products.Products():
        found = update()
    torch.testing.assert_close(found, update())
