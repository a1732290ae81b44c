"""Finding a network's weights among all else that a training script saved."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from dsrf.errors import InputError
from dsrf.importing.unpickling import read_file
from dsrf.progress import note, warn

_WRAPPERS = {"module", "_orig_mod"}  # What DistributedDataParallel and torch.compile put into names.
_AVERAGED = re.compile(r"((?<![a-z])(ema|swa)|Ema)(?![a-z])|EMA|shadow|averaged")
_SHADOW = re.compile(r"(.*shadow_params\.)\d+")


def plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix`, named without it."""
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


class Checkpoint:
    """Every tensor in a file, by dotted name, so that nesting under a key and a prefix in a name are one case.

    A *copy* is one set of a network's weights, known by the prefix that its names share: "", "model.", "ema.net.".
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tensors = {plain_name(name): tensor for name, tensor in _flatten(read_file(path))}
        if not self.tensors:
            raise InputError(f"{path} holds no named tensors. Save the network's state_dict() with torch.save.")

    def copies(self, names: Sequence[str]) -> tuple[list[str], int]:
        """The prefixes under which the most of `names` are found, and how many that is."""
        wanted = set(names)
        counts = Counter(
            name[:start]
            for name in self.tensors
            for start in (0, *(dot.end() for dot in re.finditer(r"\.", name)))
            if name[start:] in wanted
        )
        most = max(counts.values(), default=0)
        return [prefix for prefix, count in counts.items() if count == most], most

    def holds(self, *names: str) -> bool:
        return self.copies(names)[1] == len(names)

    def select(self, parameters: Sequence[str], choice: str) -> tuple[str, dict[str, Tensor]]:
        """The key and the tensors of the copy that `choice` asks for: "ema", "raw" or a key.

        `parameters` names the trained tensors in the network's own order, which is all that identifies the entries
        of an EMA's `shadow_params` list.
        """
        prefixes, found = self.copies(parameters)
        if found < len(parameters):  # No copy fits, so there is no choice to make: the caller lists what differs.
            nearest = min(prefixes, key=len, default="")
            return nearest.removesuffix("."), self._copy_at(nearest, prefixes)
        copies = {prefix: self._copy_at(prefix, prefixes) for prefix in prefixes}
        for prefix in dict.fromkeys(match[1] for name in self.tensors if (match := _SHADOW.fullmatch(name))):
            if len(shadows := under(prefix, self.tensors)) == len(parameters):
                copies[prefix] = {name: shadows[str(index)] for index, name in enumerate(parameters)}
        chosen = self._choose(list(copies), choice)
        weights = copies[chosen]
        if _AVERAGED.search(chosen):  # An average often leaves out the buffers.
            weights = copies[prefixes[0]] | weights
        elif choice == "ema":
            self._warn_of_unused_average(chosen)
        return chosen.removesuffix("."), weights

    def _copy_at(self, prefix: str, prefixes: list[str]) -> dict[str, Tensor]:
        """The tensors under `prefix`, less the other copies and an average's bookkeeping."""
        others = tuple(other.removeprefix(prefix) for other in prefixes if other != prefix and other.startswith(prefix))
        return {
            name: tensor
            for name, tensor in under(prefix, self.tensors).items()
            if not name.startswith(others) and not _SHADOW.fullmatch(name) and name != "n_averaged"
        }

    def _choose(self, prefixes: list[str], choice: str) -> str:
        averaged = [prefix for prefix in prefixes if _AVERAGED.search(prefix)]
        raw = [prefix for prefix in prefixes if prefix not in averaged]
        named = [prefix for prefix in prefixes if prefix.startswith(f"{choice}.")]
        matching = {"ema": averaged or raw, "raw": raw}.get(choice, named)
        if len(matching) != 1:
            keys = ", ".join(prefix.removesuffix(".") or "raw" for prefix in prefixes)
            raise InputError(
                f"{self.path} holds {len(matching) or 'no'} sets of weights that match '{choice}'. "
                f"Name one with --weights: {keys}."
            )
        if chosen := matching[0]:
            note(f"Taking the {'EMA' if chosen in averaged else 'raw'} weights, under '{chosen.removesuffix('.')}'.")
        return chosen

    def _warn_of_unused_average(self, chosen: str) -> None:
        outside = (name for name in self.tensors if not name.startswith(chosen) or _SHADOW.fullmatch(name))
        if stray := next((name for name in outside if _AVERAGED.search(name.rpartition(".")[0])), None):
            warn(f"The checkpoint seems to hold an EMA ('{stray}' and so on), but it does not fit the network.")


def _flatten(content: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    if isinstance(content, Tensor) and name:
        yield name.removesuffix("."), content
    elif isinstance(content, Mapping):
        for key, value in content.items():
            yield from _flatten(value, f"{name}{key}.")
    elif isinstance(content, list | tuple):
        yield from _flatten(dict(enumerate(content)), name)
