"""A training step as a CUDA graph. A small network's kernels are quicker to run than to launch one by one."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from dsrf.devices import upload
from dsrf.errors import InputError

Drawn = TypeVar("Drawn")

_EAGER_STEPS = 2  # The first makes the optimizers' state, which a graph must find in place.


def is_wanted() -> bool:
    """The variable DSRF_CUDA_GRAPHS switches them off, for a GPU that other programs are using too."""
    if (wish := os.environ.get("DSRF_CUDA_GRAPHS") or "1") not in ("0", "1"):
        raise InputError(f"The variable DSRF_CUDA_GRAPHS is '{wish}'. Set it to 0 or 1, or unset it.")
    return wish == "1"


class StepGraph(Generic[Drawn]):
    """Calls `learn`, and replays its kernels once the batches have kept their shapes for a few steps.

    A replay runs no Python. So all that differs between steps must be a tensor of the batch, or one that the caller
    fills beforehand. A batch with other shapes than the captured ones is learned from eagerly.
    """

    def __init__(self, learn: Callable[[Drawn], Tensor], device: torch.device) -> None:
        self._learn, self._device = learn, device
        self._graph: torch.cuda.CUDAGraph | None = None
        self._layout: Any = None
        self._repeats = 0
        self._inputs: list[Tensor] = []
        self._loss = torch.empty(0)

    def __call__(self, drawn: Drawn) -> Tensor:
        tensors: list[Tensor] = []

        def described(tensor: Tensor) -> tuple[torch.Size, torch.dtype]:
            tensors.append(tensor)
            return tensor.shape, tensor.dtype

        layout = map_tensors(described, drawn)
        if not self._graph:
            self._repeats, self._layout = self._repeats + 1 if layout == self._layout else 0, layout
            if self._repeats == _EAGER_STEPS and self._has_room():
                self._capture(drawn)
        if not self._graph or layout != self._layout:
            return self._learn(drawn)
        for place, tensor in zip(self._inputs, tensors, strict=True):
            place.copy_(upload(tensor, self._device))
        self._graph.replay()
        return self._loss.clone()

    def _has_room(self) -> bool:
        """A graph keeps its memory to itself. A step that fills half of the GPU gains nothing from one anyway."""
        return torch.cuda.memory_reserved(self._device) < torch.cuda.mem_get_info(self._device)[0]

    def _capture(self, drawn: Drawn) -> None:
        def kept(tensor: Tensor) -> Tensor:
            self._inputs.append(torch.empty_like(tensor, device=self._device))
            return self._inputs[-1]

        inputs, graph = map_tensors(kept, drawn), torch.cuda.CUDAGraph()
        # Another thread may be writing a checkpoint, which is no fault of the capture.
        capture = torch.cuda.graph(graph, stream=torch.cuda.Stream(self._device), capture_error_mode="thread_local")
        with torch.cuda.device(self._device), capture:
            self._loss = self._learn(inputs)
        self._graph = graph


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """`value` with `function` applied to each tensor within its dataclasses, mappings, lists and tuples."""
    if isinstance(value, Tensor):
        return function(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **map_tensors(function, vars(value)))
    if isinstance(value, Mapping):
        return {name: map_tensors(function, part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map_tensors(function, part) for part in value)
    return value
