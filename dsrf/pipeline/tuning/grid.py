"""The pair methods that tuning tries."""

import dataclasses
import re
from dataclasses import dataclass
from itertools import product

from dsrf.ode import Correction, Jitter, Project, Scale, Search, Solver
from dsrf.pairs.settings import PairSettings
from dsrf.planning.config import Config
from dsrf.planning.layers import Shape
from dsrf.planning.tune_settings import CorrectionKind
from dsrf.settings import Record, parse, to_record, to_table


@dataclass(frozen=True)
class PairMethod:
    solver: Solver
    correction: Correction | None = None

    @classmethod
    def of(cls, pairs: PairSettings) -> "PairMethod":
        return cls(pairs.solver, pairs.correction)

    @property
    def slug(self) -> str:
        """Its label as the name of a file."""
        return re.sub(r"[ =]", "-", self.label)

    @property
    def label(self) -> str:
        words = [self.solver.name + (f"-{steps}" if (steps := getattr(self.solver, "steps", None)) else "")]
        match self.correction:
            case Project(alpha=alpha, t_stop=t_stop):
                words += [f"project alpha={alpha:g} t_stop={t_stop:g}"]
            case Search(delta=delta, t_stop=t_stop) as search:
                words += [f"{_kind(search)} delta={delta:g} t_stop={t_stop:g}"]
            case Jitter(name=name, delta=delta, t_stop=t_stop) | Scale(name=name, delta=delta, t_stop=t_stop):
                words += [f"{name} delta={delta:g} t_stop={t_stop:g}"]
        return " ".join(words)

    def table(self) -> Record:
        """The method as changes to the settings of pairs."""
        return {"solver": to_table(self.solver), "correction": self.correction and to_table(self.correction)}

    def record(self) -> Record:
        """The method in the form in which stored work is compared."""
        return {"solver": to_record(self.solver), "correction": self.correction and to_record(self.correction)}

    def pair_settings(self, config: Config) -> PairSettings:
        """Real pairs end on the data whatever the method, so they are left out of the comparison."""
        return dataclasses.replace(
            config.pairs, solver=self.solver, correction=self.correction, real=0.0, any_class=0.0, segments=1
        )


def solvers(config: Config) -> list[Solver]:
    """Each with its defaults, but for the one that the run's pairs use."""
    own = config.pairs.solver
    return [
        own if name == own.name else parse(PairSettings, {"solver": {"name": name}}, "tune.solvers").solver
        for name in dict.fromkeys(config.tune.solvers)
    ]


def corrections(config: Config, shape: Shape) -> list[Correction]:
    """Every kind at its likeliest setting comes first, so that a short budget still meets each kind."""
    ranked = []
    for kind in config.tune.corrections:
        if kind == "project" and shape != (2,):
            continue
        strengths = config.tune.alphas if kind == "project" else config.tune.deltas
        for place, (t_stop, strength) in enumerate(product(config.tune.t_stops, strengths)):
            ranked.append((place, correction_of(kind, strength, t_stop, config.pairs.correction)))
    return list(dict.fromkeys(correction for _, correction in sorted(ranked, key=lambda entry: entry[0])))


def ablations(config: Config, shape: Shape) -> list[PairMethod]:
    """One change at a time from the first solver with no correction: each correction, then each other solver."""
    first, *others = solvers(config)
    corrected = [PairMethod(first, correction) for correction in corrections(config, shape)]
    return [PairMethod(first), *corrected, *map(PairMethod, others)]


def correction_of(kind: CorrectionKind, strength: float, t_stop: float, own: Correction | None) -> Correction:
    """A correction of one kind and strength. Its other settings are those of `own`, if that is of the same kind."""
    if kind == "jitter":
        return Jitter(delta=strength, t_stop=t_stop)
    if kind == "project":
        return dataclasses.replace(own if isinstance(own, Project) else Project(), alpha=strength, t_stop=t_stop)
    search = own if isinstance(own, Search) else Search()
    if _kind(search) != kind:
        paper = kind == "search"
        search = dataclasses.replace(
            search,
            shared_probes=not paper,
            probes=Search().probes if paper else 1,
            ranking="gradient" if kind == "gradient-search" else "direct",
        )
    return dataclasses.replace(search, delta=strength, t_stop=t_stop)


def _kind(search: Search) -> CorrectionKind:
    if search.ranking == "gradient":
        return "gradient-search"
    return "shared-search" if search.shared_probes else "search"
