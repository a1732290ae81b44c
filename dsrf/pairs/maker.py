"""From row numbers to pairs. A row's pair depends on the model, the settings, the seed and its number alone."""

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dsrf import workers
from dsrf.compat.couplings import search_precision
from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.models.inputs import InputBatch
from dsrf.models.model import Model
from dsrf.models.networks.adapter import Adapter
from dsrf.models.networks.ddim import for_steps
from dsrf.ode import RK45, Correction, Euler, Search, Solution, check_pairing, integrate, resolve_correction
from dsrf.pairs.contexts import Contexts
from dsrf.pairs.settings import PairSettings
from dsrf.pairs.velocities import Guided, Reversed, Segment
from dsrf.schema.inputs import LABEL, Values
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.store.couplings import Tally

_BLOCK = 128
_NOT_IDENTITY = ("count", "batch_size", "tolerance")


@dataclass(frozen=True)
class Pairs:
    """The pairs of a range of rows, on the CPU, without the rows that failed."""

    tally: Tally
    tensors: dict[str, Tensor]

    @staticmethod
    def join(parts: "list[Pairs]") -> "Pairs":
        """The pairs of consecutive ranges as one."""
        tallies = [part.tally for part in parts]
        counts = ("pairs", "nfe", "passes", "seconds")
        sums: Record = {key: sum(getattr(tally, key) for tally in tallies) for key in counts}
        tensors = {name: torch.cat([part.tensors[name] for part in parts]) for name in parts[0].tensors}
        return Pairs(dataclasses.replace(tallies[0], stop=tallies[-1].stop, **sums), tensors)


class PairMaker:
    """A model with conditions is given those of the rows of `data` in turn: in `order`, or else in a random one.

    `contexts` has those rows encoded already. With a `noise_seed`, the noise is that which sampling draws for it.
    """

    def __init__(
        self,
        model: Model,
        settings: PairSettings,
        seed: int,
        data: Dataset | None = None,
        order: np.ndarray | None = None,
        contexts: Contexts | None = None,
        noise_seed: int | None = None,
    ) -> None:
        spec = model.spec
        model.require_velocity()
        check_pairing(settings.solver, settings.correction, model.shape)
        if settings.real and data is None:
            raise InputError("pairs.real needs the training data, and this run has none. Set pairs.real=0.")
        if settings.segments > 1 and (settings.correction or settings.real):
            raise InputError("pairs.segments cannot be joined with a correction or pairs.real. Set pairs.segments=1.")
        if data and settings.real and spec.classes and data.classes != spec.classes:
            _check_unlabelled(data, spec.can_hide(LABEL))
        self.model, self.seed, self.data = model, seed, data
        # Each round has its own noise, and none is the noise that `dsrf sample --seed` draws.
        self._noise_seed = derive_seed(seed, "pairs", spec.reflow_rounds) if noise_seed is None else noise_seed
        # An imported network guides itself, as its owner does, unless the run guides each input on its own.
        guided, guidance = (
            model.guided(1.0 if isinstance(settings.guidance, dict) else settings.guidance),
            settings.guidance,
        )
        network = guided.network
        scales = _guidance_scales(guidance, model) if guided is model or isinstance(guidance, dict) else {}
        if isinstance(settings.solver, Euler) and settings.correction is None:
            network = for_steps(network, settings.segments * -(settings.solver.steps // -settings.segments))
        self.velocity = Guided(model if network is model.network else Model(spec, network), scales)
        self._contexts = None if self.velocity.scales else contexts
        self.settings = dataclasses.replace(
            settings,
            guidance=1.0 if spec.guidance_baked else settings.guidance,
            any_class=settings.any_class if spec.can_hide(LABEL) else 0.0,
        )
        if spec.needs_rows and order is None:
            assert data is not None
            order = np.random.default_rng(derive_seed(seed, "conditions")).permutation(len(data))
        self._order = order
        self._correction = resolve_correction(settings.correction, model.device, model.shape)
        self._data_order = np.random.default_rng(seed).permutation(len(data)) if data and settings.real else None
        if isinstance(self._correction, Search) and self._correction.ranking == "gradient":
            # One step of one row refuses a network that it cannot serve, before any long work.
            context = self.velocity.encode(spec.batch(spec.dummy_values(range(1)), model.device))
            integrate(self.velocity, model.noise(0, range(1)), Euler(1), self._correction, labels=context)

    def follow(self, origin: Record) -> None:
        """Go on in fp32 if a coupling's `origin` names it. One that names bf16 gets that only where it is fast."""
        if isinstance(self._correction, Search) and search_precision(origin) == "fp32":
            self._correction = dataclasses.replace(self._correction, precision="fp32")

    @property
    def origin(self) -> Record:
        """All that was asked of the pairs, as the manifest records it. It is the same on every device."""
        identity = {key: value for key, value in to_record(self.settings).items() if key not in _NOT_IDENTITY}
        data = self.data.fingerprint if self.data and (self.settings.real or self.model.spec.needs_rows) else None
        model = {"model": self.model.sha256, "shape": list(self.model.shape), "classes": list(self.model.spec.classes)}
        return {**model, **identity, "seed": self.seed, "data": data}

    @property
    def rows_per_call(self) -> int:
        """Several batches where finished rows can be replaced, unless a correction makes that too long to lose."""
        refills = self.settings.solver.adaptive and self.settings.correction is None
        return self.settings.batch_size * (4 if refills else 1)

    def make(self, rows: range) -> Pairs:
        started = time.perf_counter()
        # Real rows are spread evenly among the drawn ones, and each kind is numbered on its own.
        real_before = (np.arange(rows.start, rows.stop + 1) * self.settings.real).astype(np.int64)
        is_real = np.diff(real_before) > 0
        drawn = range(rows.start - int(real_before[0]), rows.stop - int(real_before[-1]))
        parts = [self.drawn(drawn)] if drawn else []
        if is_real.any():
            parts.append(self._from_data(real_before[:-1][is_real]))
        row_order = torch.from_numpy(np.argsort(np.argsort(is_real, kind="stable")))
        tensors = {name: torch.cat([part[name].cpu() for part in parts])[row_order] for name in parts[0]}
        ok, nfe, passes = (tensors.pop(name) for name in ("ok", "nfe", "passes"))
        seconds = time.perf_counter() - started
        counts = (int(ok.sum()), int(nfe.sum()), int(passes.sum()))
        tally = Tally(rows.start, rows.stop, *counts, seconds, precision=getattr(self._correction, "precision", None))
        return Pairs(tally, {name: tensor[ok] for name, tensor in tensors.items()})

    def endpoints(self, rows: range) -> Iterator[tuple[np.ndarray, Tally]]:
        """The endpoints of `rows` in the data's own units, made by all ranks together."""
        for deal in workers.in_turn(self.make, workers.split(rows, self.rows_per_call)):
            for pairs in deal:
                yield self.model.decode(pairs.tensors["x1"], self._values(pairs.tensors)).numpy(), pairs.tally

    def drawn(self, rows: range) -> dict[str, Tensor]:
        """The pairs of rows that start from the source, with "ok" to mark those that arrived, and their costs."""
        inputs = self._inputs(references := self._references(rows))
        x0 = self.model.spec.temperature * self.model.noise(self._noise_seed, rows, inputs)
        x1, outcome = self._solve(self.velocity, x0, inputs, self._correction, rows.start)
        return {"x0": x0, "x1": x1, **outcome, **references}

    def _references(self, rows: range) -> dict[str, Tensor]:
        """Rows of "any class" are spread evenly. The others take the classes in turn, or that of their row of data."""
        any_before = (np.arange(rows.start, rows.stop + 1) * self.settings.any_class).astype(np.int64)
        numbers, classes = np.array(rows), len(self.model.spec.classes)
        if self._order is None:
            stored = {LABEL: torch.from_numpy((numbers - any_before[:-1]) % classes)} if classes else {}
        else:
            stored = self._references_to(self._order[numbers % len(self._order)])
        if classes:
            stored[LABEL][torch.from_numpy(np.diff(any_before) > 0)] = classes
        return stored

    def _references_to(self, indices: np.ndarray) -> dict[str, Tensor]:
        """What pairs store of the inputs of these rows of the data: their numbers, and their class."""
        assert self.data is not None
        spec, labels = self.model.spec, self.data.labels
        stored = {"row": indices} if spec.needs_rows else {}
        if spec.classes:
            stored[LABEL] = np.full(len(indices), len(spec.classes)) if labels is None else labels[indices]
        dtype = torch.int32 if spec.conditions else torch.int64
        return {name: torch.tensor(numbers, dtype=dtype) for name, numbers in stored.items()}

    def _values(self, stored: dict[str, Tensor]) -> Values:
        values = self.data.inputs(stored["row"].numpy()) if self.data and "row" in stored else {}
        return values | ({LABEL: stored[LABEL].numpy()} if LABEL in stored else {})

    def _inputs(self, stored: dict[str, Tensor]) -> InputBatch:
        if self._contexts:
            return self._contexts(stored["row"].numpy()).map(lambda part: part.to(self.model.device))
        return self.model.spec.batch(self._values(stored), self.model.device)

    def _from_data(self, numbers: np.ndarray) -> dict[str, Tensor]:
        assert self.data is not None and self._data_order is not None
        indices = self._data_order[numbers % len(self.data)]
        first, last = numbers[0] // _BLOCK, numbers[-1] // _BLOCK
        blocks = torch.cat([self._real_states(block) for block in range(first, last + 1)])
        x1 = blocks[numbers - first * _BLOCK].to(self.model.device)
        references = self._references_to(indices)
        x0, outcome = self._solve(Reversed(self.velocity), x1, self._inputs(references))
        return {"x0": x0, "x1": x1, **outcome, **references}

    def _real_states(self, block: int) -> Tensor:
        """A space may draw as it encodes, so real rows are encoded in blocks that no batch size moves."""
        assert self.data is not None and self._data_order is not None
        indices = self._data_order[np.arange(block * _BLOCK, (block + 1) * _BLOCK) % len(self.data)]
        random = np.random.default_rng([self.seed, block])
        return self.model.spec.states(self.data.take(indices), self.data.inputs(indices), random)

    def _solve(
        self,
        velocity: nn.Module,
        start: Tensor,
        inputs: InputBatch,
        correction: Correction | None = None,
        first_row: int = 0,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        solve = partial(integrate, first_row=first_row, batch_size=self.settings.batch_size, mask=inputs.mask)
        solver, count, context = self.settings.solver, self.settings.segments, self.velocity.encode(inputs)
        if not isinstance(solver, RK45):
            solver = dataclasses.replace(solver, steps=-(solver.steps // -count))
        parts: list[Solution] = []
        for index in range(count):
            part = velocity if count == 1 else Segment(velocity, index, count)
            parts.append(solve(part, parts[-1].x1 if parts else start, solver, correction, self.seed, labels=context))
        outcome = {name: torch.stack([getattr(part, name) for part in parts]).sum(0) for name in ("nfe", "passes")}
        path = {"path": torch.stack([part.x1 for part in parts[:-1]], dim=1)} if count > 1 else {}
        return parts[-1].x1, {"ok": torch.stack([part.ok for part in parts]).all(0), **outcome, **path}


def _guidance_scales(guidance: float | dict[str, float], model: Model) -> dict[tuple[str, ...], float]:
    """One number hides all inputs together, and a table hides each on its own."""
    spec, is_imported = model.spec, isinstance(model.network, Adapter)
    names = tuple(one.name for one in spec.inputs)
    if guidance != 1 and not names:
        raise InputError(
            "pairs.guidance needs a conditional model. Use --conditional or --given, or set pairs.guidance=1."
        )
    spec.check_names("pairs.guidance", guidance)
    scales = {(name,): scale for name, scale in guidance.items()} if isinstance(guidance, dict) else {names: guidance}
    scales = {hidden: scale for hidden, scale in scales.items() if scale != 1 and not spec.guidance_baked}
    if needed := [name for hidden in scales for name in hidden if not spec.can_hide(name)]:
        remedy = (
            f"import it again with --null {needed[0]}=VALUE"
            if is_imported
            else "train with train.label_dropout above 0"
        )
        raise InputError(
            f"pairs.guidance hides the input '{needed[0]}', and this model never learned to do without. "
            f"Set pairs.guidance=1, or {remedy}."
        )
    return scales


def _check_unlabelled(data: Dataset, knows_any: bool) -> None:
    """Real rows that lack the model's classes can only be run backwards as "any class"."""
    if data.classes or not knows_any:
        raise InputError(
            f"pairs.real runs rows of {data.name} backwards under their labels, and it lacks the model's classes. "
            "Give the labelled data that the model was trained on, or set pairs.real=0."
        )
