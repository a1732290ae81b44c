"""States of which only some values count. With those moved to the front, no random draw depends on the padding."""

from torch import Tensor


class Packing:
    """Maps the rows of a problem, flat `(n, d)`, to and from rows that begin with the values inside `mask`."""

    def __init__(self, mask: Tensor, like: Tensor) -> None:
        self._mask = mask.to(like.device).bool().expand(like.shape).reshape(len(like), -1)
        self._order = (~self._mask).argsort(dim=1, stable=True)
        self._places = (self._mask.cumsum(dim=1) - 1).clamp(min=0)
        self.front = self._mask.gather(1, self._order)
        """Which values of each packed row count."""
        self.gain = self._mask.shape[1] / self._mask.sum(dim=1).clamp(min=1).to(like.dtype)
        """Turns each row's mean over all values into a mean over those that count."""

    def pack(self, x: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return x.gather(1, self._order[rows]).where(self.front[rows], 0)

    def unpack(self, x: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return x.gather(1, self._places[rows]).where(self._mask[rows], 0)
