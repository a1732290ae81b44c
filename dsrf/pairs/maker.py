"""From row numbers to pairs. A row's pair depends on the model, the settings, the seed and its number alone."""

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from dsrf import workers
from dsrf.data import Dataset
from dsrf.errors import InputError
from dsrf.models.model import Model
from dsrf.ode import Correction, Euler, Search, check_pairing, integrate, resolve_correction
from dsrf.pairs.settings import PairSettings
from dsrf.pairs.velocities import Guided, Reversed
from dsrf.schema.conditions import Conditions
from dsrf.schema.labels import knows_any_class
from dsrf.seeds import derive_seed
from dsrf.settings import Record, to_record
from dsrf.store.couplings import Tally, search_precision

_BLOCK = 128


@dataclass(frozen=True)
class Pairs:
    """The pairs of a range of rows, on the CPU, without the rows that failed."""

    tally: Tally
    tensors: dict[str, Tensor]
    kept: Tensor | None = None
    """Which rows of the range these are."""

    @staticmethod
    def join(parts: "list[Pairs]") -> "Pairs":
        """The pairs of consecutive ranges as one."""
        tallies = [part.tally for part in parts]
        counts = ("pairs", "nfe", "passes", "seconds")
        sums: Record = {key: sum(getattr(tally, key) for tally in tallies) for key in counts}
        tensors = {name: torch.cat([part.tensors[name] for part in parts]) for name in parts[0].tensors}
        return Pairs(dataclasses.replace(tallies[0], stop=tallies[-1].stop, **sums), tensors)


class PairMaker:
    """A model with a condition is given those of `data` in a random order, unless `conditions` say otherwise."""

    def __init__(
        self,
        model: Model,
        settings: PairSettings,
        seed: int,
        data: Dataset | None = None,
        conditions: Conditions | None = None,
    ) -> None:
        model.require_velocity()
        check_pairing(settings.solver, settings.correction, model.shape)
        if settings.real and data is None:
            raise InputError("pairs.real needs the training data, and this run has none. Set pairs.real=0.")
        if settings.guidance != 1 and not model.spec.classes and not model.spec.condition:
            raise InputError(
                "pairs.guidance needs a conditional model. Use --conditional or --given, or set pairs.guidance=1."
            )
        knows_any = bool(model.spec.classes or model.spec.condition) and knows_any_class(model.spec.lineage)
        if settings.guidance != 1 and not model.reflow_rounds and not knows_any:
            raise InputError(
                "pairs.guidance hides the label or the condition, and this model never learned to do without. "
                "Set pairs.guidance=1, or train with train.label_dropout above 0."
            )
        if data and settings.real and model.spec.classes and data.classes != model.spec.classes:
            _check_unlabelled(data, knows_any)
        self.model, self.seed, self.data = model, seed, data
        self.settings = dataclasses.replace(
            settings,
            # A reflowed model has the guidance in it already.
            guidance=1.0 if model.reflow_rounds else settings.guidance,
            any_class=settings.any_class if knows_any and model.spec.classes else 0.0,
        )
        self._conditions = conditions
        if model.spec.condition and not conditions:
            assert data is not None
            self._conditions = data.conditions(derive_seed(seed, "conditions"))
        self._correction = resolve_correction(settings.correction, model.device, model.shape)
        self.velocity: nn.Module = model if self.settings.guidance == 1 else Guided(model, self.settings.guidance)
        self._data_order = np.random.default_rng(seed).permutation(len(data)) if data and settings.real else None
        if isinstance(self._correction, Search) and self._correction.ranking == "gradient":
            # One step of one row refuses a network that it cannot serve, before any long work.
            integrate(
                self.velocity, model.noise(0, range(1)), Euler(1), self._correction, labels=model.labels(range(1))
            )

    def follow(self, origin: Record) -> None:
        """Go on in fp32 if a coupling's `origin` names it. One that names bf16 gets that only where it is fast."""
        if isinstance(self._correction, Search) and search_precision(origin) == "fp32":
            self._correction = dataclasses.replace(self._correction, precision="fp32")

    @property
    def origin(self) -> Record:
        """All that was asked of the pairs, as the manifest records it. It is the same on every device."""
        identity = {key: value for key, value in to_record(self.settings).items() if key not in ("count", "batch_size")}
        data = self.data.fingerprint if self.data and (self.settings.real or self._conditions) else None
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
        parts = [self._from_source(drawn)] if drawn else []
        if is_real.any():
            parts.append(self._from_data(real_before[:-1][is_real]))
        row_order = torch.from_numpy(np.argsort(np.argsort(is_real, kind="stable")))
        tensors = {name: torch.cat([part[name].cpu() for part in parts])[row_order] for name in parts[0]}
        ok, nfe, passes = (tensors.pop(name) for name in ("ok", "nfe", "passes"))
        seconds = time.perf_counter() - started
        counts = (int(ok.sum()), int(nfe.sum()), int(passes.sum()))
        tally = Tally(rows.start, rows.stop, *counts, seconds, precision=getattr(self._correction, "precision", None))
        return Pairs(tally, {name: tensor[ok] for name, tensor in tensors.items()}, ok)

    def endpoints(self, rows: range) -> Iterator[tuple[np.ndarray, Tally]]:
        """The endpoints of `rows` in the data's own units, made by all ranks together."""
        for deal in workers.in_turn(self.make, workers.split(rows, self.rows_per_call)):
            for pairs in deal:
                given = None
                if self._conditions and pairs.kept is not None:
                    given = self._conditions.of(range(pairs.tally.start, pairs.tally.stop))[pairs.kept.numpy()]
                yield self.model.decode(pairs.tensors["x1"], given).numpy(), pairs.tally

    def _from_source(self, rows: range) -> dict[str, Tensor]:
        # Each round has its own noise, and none is the noise that `dsrf sample --seed` draws.
        x0 = self.model.noise(derive_seed(self.seed, "pairs", self.model.reflow_rounds), rows)
        x1, rest = self._solve(self.velocity, x0, self._labels(rows), self._correction, rows.start)
        return {"x0": x0, "x1": x1, **rest}

    def _labels(self, rows: range) -> Tensor | None:
        """Rows of "any class" are spread evenly, and the others take the classes in turn."""
        if self._conditions:
            return self.model.labels(rows, self._conditions)
        if not (classes := len(self.model.spec.classes)):
            return None
        any_before = (np.arange(rows.start, rows.stop + 1) * self.settings.any_class).astype(np.int64)
        labels = np.where(np.diff(any_before) > 0, classes, (np.array(rows) - any_before[:-1]) % classes)
        return torch.from_numpy(labels).to(self.model.device)

    def _from_data(self, numbers: np.ndarray) -> dict[str, Tensor]:
        assert self.data is not None and self._data_order is not None
        indices = self._data_order[numbers % len(self.data)]
        first, last = numbers[0] // _BLOCK, numbers[-1] // _BLOCK
        blocks = torch.cat([self._real_states(block) for block in range(first, last + 1)])
        x1 = blocks[numbers - first * _BLOCK].to(self.model.device)
        label = None
        if classes := self.model.spec.classes:
            labels = np.full(len(indices), len(classes)) if self.data.labels is None else self.data.labels[indices]
            label = torch.from_numpy(labels).to(self.model.device)
        elif self.model.spec.condition and self.data.given is not None:
            label = self.model.spec.labels_of(self.data.given.take(indices), self.model.device)
        x0, rest = self._solve(Reversed(self.velocity), x1, label)
        return {"x0": x0, "x1": x1, **rest}

    def _real_states(self, block: int) -> Tensor:
        """A space may draw as it encodes, so real rows are encoded in blocks that no batch size moves."""
        assert self.data is not None and self._data_order is not None
        indices = self._data_order[np.arange(block * _BLOCK, (block + 1) * _BLOCK) % len(self.data)]
        random = np.random.default_rng([self.seed, block])
        return self.model.spec.space.encode(torch.from_numpy(self.data.take(indices)), random)

    def _solve(
        self,
        velocity: nn.Module,
        start: Tensor,
        label: Tensor | None,
        correction: Correction | None = None,
        first_row: int = 0,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        solver, batch_size = self.settings.solver, self.settings.batch_size
        solution = integrate(
            velocity, start, solver, correction, self.seed, first_row=first_row, labels=label, batch_size=batch_size
        )
        rest = {"ok": solution.ok, "nfe": solution.nfe, "passes": solution.passes}
        return solution.x1, rest if label is None else {**rest, "label": label}


def _check_unlabelled(data: Dataset, knows_any: bool) -> None:
    """Real rows that lack the model's classes can only be run backwards as "any class"."""
    if data.classes or not knows_any:
        raise InputError(
            f"pairs.real runs rows of {data.name} backwards under their labels, and it lacks the model's classes. "
            "Give the labelled data that the model was trained on, or set pairs.real=0."
        )
