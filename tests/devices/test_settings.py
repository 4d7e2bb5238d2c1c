"""The choice of a device, its arithmetic, and its errors."""

import os
from pathlib import Path

import pytest
import torch

from accum import InputError
from accum.models import devices
from accum.models.burn_in import CacheEntry
from accum.models.devices import fault_of
from tests.support import CPU, tiny


def switches():
    backends = torch.backends
    return {
        "matmul": backends.cuda.matmul.allow_tf32,
        "cudnn": backends.cudnn.allow_tf32,
        "conv": backends.cudnn.conv.fp32_precision,
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "cudnn deterministic": backends.cudnn.deterministic,
        "workspace": os.environ.get("CUBLAS_WORKSPACE_CONFIG"),
    }


@pytest.mark.parametrize("tf32", [False, True])
def test_a_gpu_gets_exact_arithmetic_and_the_caller_gets_its_settings_back(tf32):
    before = switches()
    with devices.repeatable(devices.GPU, tf32):
        assert list(switches().values()) == [
            tf32, tf32, "tf32" if tf32 else "ieee", True, True, ":4096:8",
        ]  # fmt: skip
    assert switches() == before
    with devices.repeatable(CPU, tf32):
        assert switches() == before


@pytest.mark.parametrize(
    ("system", "cuda", "driver", "cause"),
    [
        ("Darwin", None, "/missing", "Mac's GPU"),
        ("Linux", None, "/missing", "built without CUDA"),
        ("Linux", "13.0", "/missing", "--gpus=all"),
        ("Linux", "13.0", "/", "driver 580 or later"),
    ],
)
def test_no_cuda_is_refused_with_its_likely_cause(system, cuda, driver, cause, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(devices.platform, "system", lambda: system)
    monkeypatch.setattr(devices, "DRIVER", Path(driver))
    with pytest.raises(InputError, match=cause):
        devices.device_for(tiny(resources__gpus=1))
    assert devices.device_for(tiny(resources__gpus=1, resources__cpu_fallback=True)) == CPU


def test_models_that_were_trained_with_other_arithmetic_are_cached_apart(data):
    gpu = {"resources__gpus": 1}
    variants = [{}, gpu, gpu | {"resources__tf32": True}, gpu | {"resources__cpu_fallback": True}]
    assert len({CacheEntry(tiny(**variant), data).path for variant in variants}) == 4


@pytest.mark.parametrize(
    ("error", "fault"),
    [
        (torch.OutOfMemoryError("full"), "memory"),
        (torch.AcceleratorError("CUDA error: out of memory"), "memory"),
        (
            RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate"),
            "memory",
        ),
        (torch.AcceleratorError("CUDA error: uncorrectable ECC error encountered"), "device"),
        (RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"), "device"),
        (RuntimeError("mat1 and mat2 shapes cannot be multiplied"), None),
        (ValueError("CUDA error"), None),
    ],
)
def test_a_devices_error_is_known_even_when_reworded(error, fault):
    reworded = InputError("model.factory: it fails")
    reworded.__context__ = error
    assert fault_of(error) == fault_of(reworded) == fault


def test_the_cpus_own_lack_of_memory_is_known():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(2**60, dtype=torch.uint8)
    assert fault_of(raised.value) == "memory"
