"""Uses models on the pretend device, which needs a process of its own, and prints what it saw."""

import copy
import json
from collections import Counter

import numpy as np
import torch

from accum.data.dataset import Dataset, Examples
from accum.models.gradients.basic import FastPath, allows
from accum.models.scoring import ACCELERATOR_CHUNK, logits
from accum.models.user.factory import blueprint
from tests.devices.pretend import CPU, DEVICE
from tests.models import zoo

passes = Counter()


def _centred_off_the_cpu(net, features):
    """Like CUDA's autocast, this does nothing on a CPU. Elsewhere it ties a batch together."""
    passes[features.device.type] += 1
    return features if features.device == CPU else features - features.mean(0)


two_faced, plain = zoo.between(_centred_off_the_cpu), zoo.plain


def allowed(model):
    return [path.name for path in FastPath if allows(model, path)]


def main():
    pixels = np.random.default_rng(0).integers(256, size=(ACCELERATOR_CHUNK + 2, 1, 12, 12))
    examples = Examples(pixels.astype(np.uint8), np.arange(len(pixels)) % 3)
    data = Dataset(examples, examples, examples, examples, tuple("abc"), "noise")
    known = blueprint("__main__:two_faced", data)
    model, x = known.build(0).to(DEVICE).eval(), examples.batch(slice(None), DEVICE).x
    random_state = torch.get_rng_state()
    found = {"device": allowed(model), "undisturbed": torch.get_rng_state().equal(random_state)}
    passes.clear()
    found["others"] = [allowed(copy.deepcopy(model)), allowed(known.build(1).to(DEVICE))]
    found["passes for the others"] = passes[DEVICE.type]
    found["gap"] = float((logits(model, x) - model(x).detach()).abs().max())
    found["cpu"], found["care"] = allowed(known.build(0)), known.special_care()
    found["plain"] = allowed(blueprint("__main__:plain", data).build(0).to(DEVICE))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
