"""Which runs compute their gradients in bfloat16, and where that would not pay."""

import torch
from torch import nn

from accum.config.known_attacks import PAPERS_ATTACK
from accum.config.schema import Config
from accum.models.gradients.basic import KnownModel

# `benchmarks/precision.py` has shown these to keep their drops in the federated setting. An attack
# that rounding weakens would flatter a defence, so every other one runs in float32.
UNHARMED = (PAPERS_ATTACK, "lookahead", "flatten", "none")
FEWEST_WEIGHTS = 1_000_000


def in_precision(model: nn.Module, config: Config, burn_in: bool = False) -> KnownModel:
    assert isinstance(model, KnownModel)
    model.in_bfloat16 = in_bfloat16(config, burn_in)
    return model


def in_bfloat16(config: Config, burn_in: bool = False) -> bool:
    return config.resources.precision == "bfloat16" and (burn_in or _is_unharmed(config))


def _is_unharmed(config: Config) -> bool:
    return config.attack.source in UNHARMED and not config.attack.online


def doubts(config: Config, model: nn.Module) -> list[str]:
    """Notices of why bfloat16 may not pay. They can judge only this machine's hardware."""
    if config.resources.precision != "bfloat16":
        return []
    if config.resources.gpus:
        lacks = torch.cuda.is_available() and not torch.cuda.is_bf16_supported(False)
    else:
        lacks = not _cpu_has_it()
    reasons = {
        "This machine has no instructions for bfloat16, so it will be slower than float32.": lacks,
        "The model is so small that bfloat16 may be slower than float32.": (
            sum(weight.numel() for weight in model.parameters()) < FEWEST_WEIGHTS
        ),
        f"Only burn-in and the federated {', '.join(UNHARMED[:-1])} use bfloat16. Other attacks "
        "run in float32.": not _is_unharmed(config),
    }
    return [text for text, applies in reasons.items() if applies]


def _cpu_has_it() -> bool:
    """oneDNN also emulates it on x86, so its own answer counts only on ARM."""
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return torch.cpu._is_avx512_bf16_supported()
    return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
