"""Finding a network's weights among all else that a training script saved."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.importing.names import is_ema, other_names, plain_name
from dsrf.importing.unpickling import read_file
from dsrf.progress import note, warn

Weights = dict[str, Tensor]
Place = tuple[str | int, ...]
"""The keys and the positions that lead to a tensor in a checkpoint's nested dictionaries and lists."""

_LISTED = re.compile(r"(.*\.)\d+")
_SCHEDULE_NAMES = ("betas", "alphas_cumprod", "beta_t", "alpha_bars", "alpha_bar", "alphas_bar")


def under(prefix: str, tensors: Mapping[str, Tensor]) -> Weights:
    """The tensors whose names start with `prefix`, named without it."""
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


class Checkpoint:
    """Every tensor in a file, by dotted name, so that nesting under a key and a prefix in a name are one case.

    A *copy* is one set of a network's weights, known by the prefix that its names share: "", "model.", "ema.net.".
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.places = list(_flatten(read_file(path)))
        self.tensors = {plain_name(".".join(map(str, place))): tensor for place, tensor in self.places}
        if not self.tensors:
            raise InputError(f"{path} holds no named tensors. Save the network's state_dict() with torch.save.")

    def adopt_names(self, names: Sequence[str]) -> None:
        """Rename each tensor that is stored under another name of one of `names`, be it older or newer."""
        ours = {other: name for name in names for other in other_names(name)} | {name: name for name in names}

        def adopted(stored: str) -> str:
            return next((stored[:at] + ours[stored[at:]] for at in _starts(stored) if stored[at:] in ours), stored)

        self.tensors = {
            name if adopted(name) in self.tensors else adopted(name): tensor for name, tensor in self.tensors.items()
        }

    def copies(self, names: Sequence[str]) -> tuple[list[str], int]:
        """The prefixes under which the most of `names` are found, and how many that is."""
        wanted = set(names)
        counts = Counter(name[:at] for name in self.tensors for at in _starts(name) if name[at:] in wanted)
        most = max(counts.values(), default=0)
        return [prefix for prefix, count in counts.items() if count == most], most

    def first_copy(self, *names: str) -> Weights:
        """The tensors under the first prefix that has all of `names`, if there is one."""
        prefixes, found = self.copies(names)
        return under(prefixes[0], self.tensors) if found == len(names) else {}

    def whole_copies(self, trained: Sequence[str], parameters: Sequence[str]) -> list[Weights]:
        """Each copy that has all the `trained` tensors, be it raw or an EMA."""
        prefixes, found = self.copies(trained)
        named = [under(prefix, self.tensors) for prefix in prefixes if found == len(trained)]
        return named + [weights for _, weights in self._unnamed_emas(trained, parameters, prefixes)]

    def schedule(self) -> Tensor | None:
        """The betas or the alphas_cumprod that a diffusion model's trainer kept among its buffers."""
        stored = (copy[name] for name in _SCHEDULE_NAMES if (copy := self.first_copy(name)))
        return next(stored, None)

    def select(
        self,
        trained: Sequence[str],
        choice: str,
        parameters: Sequence[str] = (),
        require_usable: Callable[[Weights], object] | None = None,
    ) -> tuple[str, Weights]:
        """The key and the tensors of the copy that `choice` asks for: "ema", "raw" or a key.

        `trained` names the trained tensors in the network's own order, and `parameters` the frozen ones with them.
        That order is all that identifies the entries of an EMA that is a plain list. A copy that lacks some of the
        names is a candidate only if `require_usable` accepts it. Without that, the caller gets the nearest to refuse.
        """
        prefixes, found = self.copies(trained)
        emas = dict(self._unnamed_emas(trained, parameters or trained, prefixes))
        copies = {prefix: self._copy_at(prefix, [*prefixes, *emas]) for prefix in prefixes}
        if found < len(trained) and emas:
            copies = {}
        elif found < len(trained):
            nearest = min(prefixes, key=len, default="")
            weights = self._copy_at(nearest, prefixes)
            if require_usable:
                require_usable(weights)
            if not require_usable or not prefixes:
                return nearest.removesuffix("."), weights
        chosen = self._choose(copies | emas, choice)
        weights = (copies | emas)[chosen]
        if is_ema(chosen):  # An EMA often leaves out the buffers and the frozen weights.
            weights = max(copies.values(), key=len, default={}) | weights
        elif choice == "ema":
            self._warn_of_unused_ema(chosen)
        return chosen.removesuffix("."), weights

    def _unnamed_emas(
        self, trained: Sequence[str], parameters: Sequence[str], prefixes: list[str]
    ) -> Iterator[tuple[str, Weights]]:
        """EMAs that are lists, and those whose names have lost their dots so that they could be buffers."""
        for prefix in dict.fromkeys(match[1] for name in self.tensors if (match := _LISTED.fullmatch(name))):
            entries = under(prefix, self.tensors) if is_ema(prefix) else {}
            for names in (trained, parameters):
                if set(entries) == set(map(str, range(len(names)))):
                    yield prefix, {name: entries[str(index)] for index, name in enumerate(names)}
        for joint in ("", "_"):
            joined = {name: name.replace(".", joint) for name in parameters}
            first = joined[trained[0]]
            for prefix in [name.removesuffix(first) for name in self.tensors if name.endswith(first)]:
                stored = under(prefix, self.tensors)
                entries = {name: stored[flat] for name, flat in joined.items() if flat in stored}
                if prefix not in prefixes and is_ema(prefix) and entries.keys() >= set(trained):
                    yield prefix, entries

    def _copy_at(self, prefix: str, prefixes: list[str]) -> Weights:
        """The tensors under `prefix`, less the other copies and an EMA's bookkeeping."""
        others = tuple(other.removeprefix(prefix) for other in prefixes if other != prefix and other.startswith(prefix))
        return {
            name: tensor
            for name, tensor in under(prefix, self.tensors).items()
            if not name.startswith(others) and "shadow_params." not in name and name != "n_averaged"
        }

    def _choose(self, copies: Mapping[str, Weights], choice: str) -> str:
        ema = [prefix for prefix in copies if is_ema(prefix)]
        raw = [prefix for prefix in copies if prefix not in ema]
        named = [prefix for prefix in copies if f"{prefix}.".startswith(f"{choice}.")]
        matching = {"ema": ema or raw, "raw": raw}.get(choice, named)
        # Trainers often hold the same weights twice.
        if not matching or not all(_equal(copies[matching[0]], copies[other]) for other in matching[1:]):
            keys = ", ".join(prefix.removesuffix(".") or "raw" for prefix in copies)
            raise InputError(
                f"{self.path} holds {len(matching) or 'no'} sets of weights that match '{choice}'. "
                f"Name one with --weights: {keys}."
            )
        if chosen := matching[0]:
            note(f"Taking the {'EMA' if chosen in ema else 'raw'} weights, under '{chosen.removesuffix('.')}'.")
        return chosen

    def _warn_of_unused_ema(self, chosen: str) -> None:
        outside = (name for name in self.tensors if not name.startswith(chosen) or "shadow_params." in name)
        if stray := next((name for name in outside if is_ema(name.rpartition(".")[0])), None):
            warn(f"The checkpoint seems to hold an EMA ('{stray}' and so on), but it does not fit the network.")


def _starts(name: str) -> Iterator[int]:
    """Where each part of a dotted name begins."""
    yield 0
    yield from (dot.end() for dot in re.finditer(r"\.", name))


def _equal(first: Weights, second: Weights) -> bool:
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def _flatten(content: Any, place: Place = ()) -> Iterator[tuple[Place, Tensor]]:
    if isinstance(content, Tensor) and place:
        yield place, content
    elif isinstance(content, Mapping):
        for key, value in content.items():
            yield from _flatten(value, (*place, key if isinstance(key, int) else str(key)))
    elif isinstance(content, list | tuple):
        yield from _flatten(dict(enumerate(content)), place)
