"""The caller's velocity, as solvers and corrections see it."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dsrf.devices import is_out_of_memory
from dsrf.errors import InputError
from dsrf.ode.packing import Packing

Velocity = Callable[..., Tensor]
Labels = Tensor | Mapping[str, Tensor]
"""The velocity's third argument. Solvers never look into it, and only take rows of each tensor."""

# How many values of state one differentiated pass may hold; the network's activations are a multiple of it.
# On a CPU small passes stay in the cache. A GPU wants large ones, and says so when they are too large.
_CPU_VALUES, _GPU_VALUES = 2**15, 2**20
_NARROWEST = 32  # A network's hidden layers are wide however few values a row has.

# The chunks that were found to fit, by velocity, so that the next batch does not run out of memory again.
_FITTED: WeakKeyDictionary[Velocity, dict[tuple[torch.device, tuple[int, ...]], int]] = WeakKeyDictionary()


def tree_map(function: Callable[[Tensor], Tensor], labels: Labels) -> Labels:
    return function(labels) if isinstance(labels, Tensor) else {key: function(rows) for key, rows in labels.items()}


class Field:
    """Evaluates a velocity on flat `(n, d)` states, in the memory layout and in the chunks that suit it.

    With a `mask`, the states and the velocities that it takes and gives are packed.
    """

    def __init__(
        self, velocity: Velocity, like: Tensor, labels: Labels | None = None, mask: Tensor | None = None
    ) -> None:
        self.velocity, self.packing = velocity, None if mask is None else Packing(mask, like)
        self.shape = tuple(like.shape[1:])
        self.size = math.prod(self.shape)
        self.labels = labels
        self._problem = (like.device, self.shape)
        self.chunk = max(1, (_CPU_VALUES if like.is_cpu else _GPU_VALUES) // max(self.size, _NARROWEST))
        with suppress(KeyError, TypeError):  # Not every callable can be a weak key.
            self.chunk = _FITTED[velocity][self._problem]
        self._channels_last = len(self.shape) == 3 and not like.is_mps
        # An MLP's plain passes gain from the cache too. A bare formula would only pay for the extra calls.
        self._in_pieces = like.is_cpu and len(self.shape) == 1 and isinstance(velocity, torch.nn.Module)

    def __call__(self, t: Tensor, x: Tensor, index: Tensor) -> Tensor:
        """v(t, x) as `(n, d)`, for states that belong to rows `index` of the problem. It may alias `x`."""
        if self.packing is None:
            return self._evaluate(t, x, index)
        return self.packing.pack(self._evaluate(t, self.packing.unpack(x, index), index), index)

    def _evaluate(self, t: Tensor, x: Tensor, index: Tensor) -> Tensor:
        labels = () if self.labels is None else (tree_map(lambda rows: rows[index], self.labels),)
        if self._in_pieces and len(x) > self.chunk:
            pieces = zip(*(part.split(self.chunk) for part in (t, x, index)), strict=True)
            return torch.cat([self._evaluate(*piece) for piece in pieces])
        if len(self.shape) == 1:
            return self._checked(t, x, labels)
        shaped = x.view(len(x), *self.shape)
        if self._channels_last:
            try:
                return self._checked(t, shaped.to(memory_format=torch.channels_last), labels).reshape(x.shape)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                # Some networks call `view`, which needs the plain layout. Any other fault comes again below.
                self._channels_last = False
        return self._checked(t, shaped, labels).reshape(x.shape)

    def in_chunks(self, count: int, work: Callable[[slice], None]) -> None:
        """Call `work` on consecutive slices of `range(count)`. Running out of memory halves them for good."""
        start = 0
        while start < count:
            size = min(self.chunk, count - start)
            try:
                work(slice(start, start + size))
                start += size
            except RuntimeError as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                self.chunk = size // 2
                with suppress(TypeError):
                    _FITTED.setdefault(self.velocity, {})[self._problem] = self.chunk

    def _checked(self, t: Tensor, x: Tensor, labels: tuple[Labels, ...]) -> Tensor:
        v = self.velocity(t, x, *labels)
        if not isinstance(v, Tensor) or v.shape != x.shape:
            found = f"shape {tuple(v.shape)}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
            raise InputError(
                f"velocity(t, x) returned {found} for x of shape {tuple(x.shape)}. It must return a tensor of x's "
                "shape. Note that t has shape (batch,)."
            )
        return v
