"""A study's results: its verdict, its table and its figure."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from dsrf.metrics.intervals import Interval
from dsrf.report.panels import COLOURS, INK, MUTED, Frame, Sheet
from dsrf.report.text_tables import Row, TextTable
from dsrf.report.wording import aim, badness, capitalised, duration, metric_name, number
from dsrf.store.atomic import write_bytes

Role = Literal["plain", "correction", "control"]
Outcome = Literal["helps", "harms", "undecided"]

_SWEEP: Frame = ((7.4, 3.8), (0.12, 0.13, 0.56, 0.78))
_GAPS: Frame = ((7.4, 3.8), (0.32, 0.13, 0.64, 0.78))


@dataclass(frozen=True)
class StudyArm:
    """One way to make pairs, at the strength that the pilot chose."""

    name: str
    role: Role
    against: str
    """The name of the plain arm that it is compared with."""
    strength: float | None
    pilot: list[tuple[float | None, float]]
    """Each strength, with its deciding score on the validation rows."""
    scores: dict[str, list[float]]
    """For each metric, the score of each seed in one step. The first metric decides."""
    passes: float
    seconds: float
    """These two are the cost of one pair."""
    straightness: float
    divergence: float
    """The mean |div v| along the paths. These two describe the flow after reflow."""
    command: str
    """What makes these pairs."""

    @classmethod
    def of(
        cls,
        name: str,
        role: Role,
        against: str,
        strength: float | None,
        sweep: Mapping[float | None, Mapping[str, float]],
        seeds: Sequence[Mapping[str, Any]],
        command: str,
    ) -> "StudyArm":
        scores = {metric: [seed["scores"][metric] for seed in seeds] for metric in seeds[0]["scores"]}
        pilot = [(tried, found[next(iter(scores))]) for tried, found in sweep.items()]
        means = {key: fmean(seed[key] for seed in seeds) for key in ("passes", "seconds", "straightness", "divergence")}
        return cls(name, role, against, strength, pilot, scores, command=command, **means)

    @property
    def label(self) -> str:
        return self.name if self.strength is None else f"{self.name} {self.strength:g}"


@dataclass(frozen=True)
class Study:
    """The first arm is the plain one that the verdict compares with."""

    arms: tuple[StudyArm, ...]
    folder: Path

    @property
    def metrics(self) -> list[str]:
        return list(self.arms[0].scores)

    @property
    def figure(self) -> Path:
        return self.folder / "study.png"

    def gap(self, arm: StudyArm, metric: str | None = None, other: StudyArm | None = None) -> Interval:
        """The score of `arm` less that of `other`, by default its plain arm."""
        metric, other = metric or self.metrics[0], other or next(one for one in self.arms if one.name == arm.against)
        return Interval.paired(arm.scores[metric], other.scores[metric])

    def outcome_of(self, arm: StudyArm, metric: str | None = None, other: StudyArm | None = None) -> Outcome:
        gap = self.gap(arm, metric, other)
        return (
            "undecided" if gap.covers_zero else "helps" if badness(metric or self.metrics[0], gap.mean) < 0 else "harms"
        )

    @property
    def correction(self) -> StudyArm:
        """The corrected arm that did best in the pilot. Choosing it by its final scores would flatter it."""
        corrected = [arm for arm in self.arms if arm.role == "correction" and arm.against == self.arms[0].name]
        return min(corrected, key=lambda arm: min(badness(self.metrics[0], score) for _, score in arm.pilot))

    @property
    def outcome(self) -> Outcome:
        return self.outcome_of(self.correction)

    @property
    def winner(self) -> StudyArm:
        """Of the arms that beat the plain one, the cheapest that is not measurably worse than the best."""
        plain, metric = self.arms[0], self.metrics[0]
        better = [arm for arm in self.arms if self.outcome_of(arm, other=plain) == "helps"] or [plain]
        best = min(better, key=lambda arm: badness(metric, fmean(arm.scores[metric])))
        tied = [arm for arm in better if self.outcome_of(arm, other=best) != "harms"]
        return min(tied, key=lambda arm: (round(arm.passes), badness(metric, fmean(arm.scores[metric]))))

    @property
    def verdict(self) -> str:
        arm, plain, (metric, *others) = self.correction, self.arms[0], self.metrics
        finding = {"undecided": "cannot be told from plain pairs at this budget"}.get(self.outcome, self.outcome)
        facts = (
            f"{arm.label} changes the {metric_name(metric)} of {number(fmean(plain.scores[metric]))} by "
            f"{_signed(self.gap(arm))}"
        )
        opposed = [one for one in others if {self.outcome, self.outcome_of(arm, one)} == {"helps", "harms"}]
        facts += f", though the {metric_name(opposed[0])} says the opposite" if opposed else ""
        advice = "no arm is measurably better than these" if self.winner is plain else "the winning pairs come from"
        return f"The correction {finding} ({facts}), and {advice}: {self.winner.command}"

    def table(self) -> TextTable:
        rows = []
        for arm in self.arms:
            cells = []
            for metric in self.metrics:
                cells += [
                    number(fmean(arm.scores[metric])),
                    "" if arm is self.arms[0] else _signed(self.gap(arm, metric)),
                ]
            cells += [number(arm.straightness), number(arm.divergence), f"{arm.passes:,.0f}", duration(arm.seconds)]
            rows.append(Row(arm.label, cells, "winner" * (arm is self.winner), arm is self.winner))
        scores = [name for metric in self.metrics for name in (capitalised(metric_name(metric)), "Change")]
        caption = (
            f"Scores in one step, as means over {len(self.arms[0].scores[self.metrics[0]])} seeds. A change is from "
            "the plain pairs of the same solver, with its paired 95% interval."
        )
        return TextTable(["Pairs", *scores, "Straightness", "Mean |div|", "Passes", "Time a pair"], rows, caption)

    def summary(self) -> dict[str, Any]:
        """All of it, for JSON."""
        arms = [
            {**asdict(arm), "changes": {metric: asdict(self.gap(arm, metric)) for metric in self.metrics}}
            for arm in self.arms
        ]
        return {"verdict": self.verdict, "outcome": self.outcome, "winner": self.winner.name, "arms": arms}


def save_study(study: Study) -> None:
    write_bytes(study.folder / "study.json", json.dumps(study.summary(), indent=1).encode())
    sheet, metric, plain = Sheet("study", 1), study.metrics[0], study.arms[0]
    colours = dict(zip((arm.name for arm in study.arms if arm.strength is not None), cycle(COLOURS)))
    with sheet.panel("The pilot seed: score against strength", _SWEEP) as axes:
        dashes = cycle(["-", "--", ":", "-."])
        for arm in study.arms:
            if arm.strength is None:
                colour = INK if arm is plain else MUTED
                axes.axhline(arm.pilot[0][1], color=colour, linestyle=next(dashes), linewidth=1, label=arm.name)
            else:
                look: dict[str, Any] = (
                    {"marker": "o"} if arm.role == "correction" else {"marker": "x", "linestyle": "--"}
                )
                axes.plot(*zip(*arm.pilot, strict=True), color=colours[arm.name], label=arm.name, **look)
        axes.set(xlabel="strength (delta or alpha)", ylabel=f"{metric_name(metric)}\n{aim(metric)}")
        axes.set_xlim(left=0)
        axes.legend(loc="upper left", bbox_to_anchor=(1.02, 1))
    with sheet.panel(f"Fresh seeds: change from {plain.name}, with 95% intervals", _GAPS) as axes:
        for place, arm in enumerate(study.arms[1:]):
            gap = study.gap(arm, other=plain)
            axes.errorbar(gap.mean, -place, xerr=gap.margin, fmt="o", color=colours.get(arm.name, MUTED))
        axes.axvline(0, color=INK, linewidth=1)
        axes.set_yticks(range(0, 1 - len(study.arms), -1), [arm.label for arm in study.arms[1:]])
        axes.set_xlabel(f"{metric_name(metric)}, {aim(metric)}")
    sheet.save(study.figure)


def _signed(gap: Interval) -> str:
    return "+" * (gap.mean > 0) + number(gap.mean, gap.margin)
