"""Which device computes, the settings under which its figures repeat, and how it fails."""

import platform
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
import torch.utils.deterministic

from accum.config.schema import Config
from accum.environment import environment, unless_set
from accum.errors import InputError
from accum.models.modes import threads
from accum.randomness import CPU

GPU = torch.device("cuda", 0)  # Ray shows a trial only its own GPU, so that one is always the first
DRIVER = Path("/dev/nvidiactl")
OLDEST_DRIVER = {"12": 525, "13": 580}  # by CUDA's major version
# cuDNN, cuBLAS and the CPU's allocator raise plain RuntimeErrors.
MEMORY = re.compile(r"CUDA.*out of memory|_STATUS_ALLOC_FAILED|DefaultCPUAllocator: ")
DEVICE = re.compile(r"CUDA (driver |unknown )?error|cuDNN error|CU(BLAS|DNN|SOLVER)_STATUS_")

Fault = Literal["memory", "device", "lost"]
Result = TypeVar("Result")


Compute = Callable[..., Iterator[Any]]
"""``compute_here``, or the same on a worker."""


class NoCuda(InputError):
    pass


def device_for(config: Config) -> torch.device:
    if not config.resources.gpus:
        return CPU
    if (cause := why_no_cuda()) is None:
        return GPU
    if config.resources.cpu_fallback:
        return CPU
    raise NoCuda(
        f"resources.gpus is above 0, but there is no GPU that PyTorch can use: {cause}. "
        "To compute on the CPU, add --set resources.gpus=0"
    )


def compute_here(
    config: Config, work: Callable[..., Iterator[Result]], *given: Any
) -> Iterator[Result]:
    """What ``work(*given, device)`` yields, on the config's device and threads."""
    device = device_for(config)
    with threads(config.resources.cpus), repeatable(device, config.resources.tf32):
        yield from work(*given, device)


def kind_of(device: torch.device) -> str:
    """Devices of one kind give the same figures."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()


def why_no_cuda() -> str | None:
    """The likely cause and its remedy. A card that is merely full or faulty raises instead."""
    with warnings.catch_warnings(action="ignore"):
        available = torch.cuda.is_available()
    if not available:
        return _why_unavailable()
    try:
        torch.ones(1, device=GPU).add(1).item()
    except RuntimeError as error:
        if "no kernel image" not in str(error):
            raise
        return (
            f"PyTorch {torch.__version__} has no code for the {kind_of(GPU)}; install a build for "
            "that generation of GPU"
        )
    return None


def _why_unavailable() -> str:
    if platform.system() == "Darwin":
        return "Ray counts a Mac's GPU, but accum computes only with CUDA"
    if not (cuda := torch.version.cuda):
        return f"PyTorch {torch.__version__} was built without CUDA; install a CUDA build"
    if not DRIVER.exists():
        return (
            "no NVIDIA device is visible; start a container with --gpus=all, or install the driver"
        )
    oldest = OLDEST_DRIVER.get(cuda.partition(".")[0])
    needed = f"NVIDIA's driver {oldest} or later" if oldest else "a recent NVIDIA driver"
    return (
        f"PyTorch's CUDA {cuda} needs {needed}; check that with nvidia-smi, and that "
        "CUDA_VISIBLE_DEVICES names a working GPU"
    )


@contextmanager
def repeatable(device: torch.device, tf32: bool) -> Iterator[None]:
    """Make a GPU give the same figures on every run, and then restore the caller's settings."""
    with ExitStack() as stack:
        if device.type != "cpu":
            stack.callback(_set_precisions, [backend.fp32_precision for backend in _backends()])
            _set_precisions(["tf32" if tf32 else "ieee"] * 3)
            stack.enter_context(_deterministic())
            # A device's own backward thread numbers the nodes that it makes from its own count.
            # A third derivative would sum in an order that depends on what the process ran before.
            stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        yield


def _backends() -> list[Any]:
    backends: Any = torch.backends
    return [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]


def _set_precisions(precisions: Sequence[str]) -> None:
    """PyTorch has two sets of switches, and raises on reading the older if they disagree."""
    torch.backends.cuda.matmul.allow_tf32 = precisions[0] == "tf32"
    torch.backends.cudnn.allow_tf32 = precisions[1] == "tf32"
    for backend, precision in zip(_backends(), precisions, strict=True):
        backend.fp32_precision = precision


@contextmanager
def _deterministic() -> Iterator[None]:
    """An operator with no deterministic form warns, since a user's model may need one."""
    cudnn = torch.backends.cudnn
    memory: Any = torch.utils.deterministic
    flags = cudnn.deterministic, cudnn.benchmark, memory.fill_uninitialized_memory
    enabled = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    # Filling each new tensor would add a kernel to most operators.
    cudnn.deterministic, cudnn.benchmark, memory.fill_uninitialized_memory = True, False, False
    torch.use_deterministic_algorithms(True, warn_only=warn_only or not enabled)
    try:
        with environment(unless_set({"CUBLAS_WORKSPACE_CONFIG": ":4096:8"})):
            yield
    finally:
        cudnn.deterministic, cudnn.benchmark, memory.fill_uninitialized_memory = flags
        torch.use_deterministic_algorithms(enabled, warn_only=warn_only)


def fault_of(error: BaseException | None) -> Fault | None:
    """Whether the memory ran out or the device failed; None for any other error. The error's
    causes count too, since accum rewords what a user's model raises."""
    while error:
        text = str(error) if isinstance(error, RuntimeError) else ""
        if isinstance(error, torch.OutOfMemoryError | MemoryError) or MEMORY.search(text):
            return "memory"
        if isinstance(error, torch.AcceleratorError) or DEVICE.search(text):
            return "device"
        error = error.__cause__ or error.__context__
    return None


def raise_if_fault(error: BaseException) -> None:
    """A want of memory or a device's error says nothing about a model, so it is raised again."""
    if fault_of(error):
        raise error


def attempt(work: Callable[[], Result]) -> Result | Exception:
    """What ``work`` returns or, unless it is a fault, the error that it raises."""
    try:
        return work()
    except Exception as error:
        raise_if_fault(error)
        return error


def what_to_lower(config: Config, burn_in: bool) -> str:
    if burn_in:
        keys = "burn_in.batch_size"
    elif config.attack.online:
        keys = "victim.batch_size, attack.validation_batch"
    else:
        keys = "federation.sampled, federation.examples, attack.validation_batch"
    sharing = 0 < config.resources.gpus <= 0.5
    alone = "raise resources.gpus, so that fewer trials share a GPU, or " if sharing else ""
    return f"{alone}lower {keys} or the model's size"
