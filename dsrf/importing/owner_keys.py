"""Where each of an imported network's tensors lay in its checkpoint, so that retrained ones can go back there."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from dsrf.importing.checkpoint import Checkpoint, Place
from dsrf.importing.names import plain_name
from dsrf.importing.own_network import cores, trained_names
from dsrf.settings import Record
from dsrf.store.formats import Format
from dsrf.store.tensors import read_tensors, write_tensors

_FORMAT = Format("owner-keys", 1)


@dataclass(frozen=True)
class OwnerKeys:
    entries: list[tuple[Place, str | Tensor]]
    """Each place, with the name of the network's tensor that goes there or else with the tensor that stays."""

    @classmethod
    def of(cls, module: nn.Module, checkpoint: Checkpoint) -> "OwnerKeys | None":
        """Every copy of the weights is listed, since a host may load its EMA or the raw ones.

        Other tensors in the same dictionaries stay, as a strict load needs them. None means that only the module's own
        loading code understands the file.
        """
        prefixes = {id(inner): f"{name}." * bool(name) for name, inner in module.named_modules()}
        names: dict[Place, str] = {}
        for core in cores(module):
            ours = {plain_name(name): prefixes[id(core)] + name for name in core.state_dict(keep_vars=True)}
            parameters = [plain_name(name) for name, _ in core.named_parameters()]
            for copy in checkpoint.whole_copies(trained_names(core), parameters):
                held = {id(tensor): ours[name] for name, tensor in copy.items() if name in ours}
                names |= {place: held[id(tensor)] for place, tensor in checkpoint.places if id(tensor) in held}
        homes = {place[:-1] for place in names}
        entries = [(place, names.get(place, tensor)) for place, tensor in checkpoint.places if place[:-1] in homes]
        return cls(entries) if entries else None

    def save(self, path: Path, origin: Record) -> None:
        """`origin` is the import's record in its model's lineage."""
        others = {str(at): held for at, (_, held) in enumerate(self.entries) if isinstance(held, Tensor)}
        entries = [[list(place), held if isinstance(held, str) else None] for place, held in self.entries]
        write_tensors(path, _FORMAT, others, {"origin": origin, "entries": entries})

    @classmethod
    def load(cls, path: Path, origin: Record) -> "OwnerKeys | None":
        if not path.exists():
            return None
        others, about = read_tensors(path, _FORMAT)
        entries = [(tuple(place), name or others[str(at)]) for at, (place, name) in enumerate(about["entries"])]
        return cls(entries) if about["origin"] == origin else None

    def filled(self, state: Mapping[str, Tensor]) -> Any:
        """The checkpoint's dictionaries and lists, with the tensors of `state` in them."""
        tree: dict[Any, Any] = {}
        for (*home, key), held in self.entries:
            branch = tree
            for step in home:
                branch = branch.setdefault(step, {})
            branch[key] = state[held] if isinstance(held, str) else held
        return _with_lists(tree)


def _with_lists(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    branches = {key: _with_lists(branch) for key, branch in tree.items()}
    return list(branches.values()) if list(branches) == list(range(len(branches))) else branches
