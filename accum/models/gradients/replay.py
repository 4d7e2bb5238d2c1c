"""Runs a pass that repeats in every round as one CUDA graph.

A GPU often computes a kernel in less time than Python takes to launch it. A graph launches the same
kernels all at once, and so gives the same bits.
"""

import copy
import gc
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.models.gradients.products import Products
from accum.models.networks import BuiltIn

Work = Callable[..., Sequence[Tensor]]


class Replayed:
    """Wraps ``work(model, *batches)``, which must read no value back, draw no random number, and
    change nothing but the model's buffers. Every call must bring the same network in the same mode.

    A user's model may do anything in Python, which a graph would leave out, so it is run as it is.
    """

    def __init__(self, work: Work) -> None:
        self._work = work
        self._shapes: list[torch.Size] = []
        self._graph: _Graph | None = None

    def __call__(self, model: nn.Module, *batches: Batch) -> Sequence[Tensor]:
        if not (batches[0].x.is_cuda and isinstance(model, BuiltIn)):
            return self._work(model, *batches)
        shapes = [tensor.shape for tensor in _tensors(batches)]
        if shapes != self._shapes:  # the libraries set themselves up, which no graph may hold
            self._shapes, self._graph = shapes, None
            return self._on_a_gpu(model, *batches)
        self._graph = self._graph or _Graph(self._on_a_gpu, model, batches)
        return self._graph.replayed(model, batches)

    def _on_a_gpu(self, model: nn.Module, *batches: Batch) -> Sequence[Tensor]:
        with nullcontext() if torch.backends.cudnn.allow_tf32 else Products():
            return self._work(model, *batches)

    def __deepcopy__(self, memo: object) -> "Replayed":
        return self


class _Graph:
    """It reads and writes fixed addresses, so it has a model and batches of its own."""

    def __init__(self, work: Work, model: nn.Module, batches: Sequence[Batch]) -> None:
        model, batches = copy.deepcopy(model), [batch.each(torch.clone) for batch in batches]
        self._graph, self._inputs = torch.cuda.CUDAGraph(), _inputs(model, batches)
        self._buffers = _by_type(list(model.buffers()))
        collects = gc.isenabled()
        gc.disable()  # freeing an earlier graph would spoil the capture
        try:
            with torch.cuda.graph(self._graph, capture_error_mode="thread_local"):
                self._results = work(model, *batches)
        finally:
            if collects:
                gc.enable()

    @torch.no_grad()
    def replayed(self, model: nn.Module, batches: Sequence[Batch]) -> list[Tensor]:
        for own, given in zip(self._inputs, _inputs(model, batches), strict=True):
            torch._foreach_copy_(own, given)
        self._graph.replay()
        for given, own in zip(_by_type(list(model.buffers())), self._buffers, strict=True):
            torch._foreach_copy_(given, own)
        return [result.clone() for result in self._results]


def _tensors(batches: Sequence[Batch]) -> list[Tensor]:
    return [tensor for batch in batches for tensor in (*batch, *batch.marks.values())]


def _inputs(model: nn.Module, batches: Sequence[Batch]) -> list[list[Tensor]]:
    return _by_type([*model.parameters(), *model.buffers(), *_tensors(batches)])


def _by_type(tensors: list[Tensor]) -> list[list[Tensor]]:
    """One kernel copies all the tensors of a type."""
    types = dict.fromkeys(tensor.dtype for tensor in tensors)
    return [[tensor for tensor in tensors if tensor.dtype == each] for each in types]
