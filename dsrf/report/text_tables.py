"""A report's tables: rounded for the page, and in full for CSV files."""

import csv
import dataclasses
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsrf.diagnostics import Diagnosis
from dsrf.report.content import Content, PolicyContent, Trial
from dsrf.report.wording import capitalised, duration, file_size, is_share, metric_name, number, steps
from dsrf.schema.columns.spelling import guarded
from dsrf.store.atomic import write_bytes


@dataclass(frozen=True)
class Row:
    """`badge` is a word beside the name. A `chosen` row stands out."""

    name: str
    cells: Sequence[str]
    badge: str = ""
    chosen: bool = False


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Row]
    caption: str = ""


def score_table(content: Content, metric: str) -> TextTable:
    counts = sorted({score.nfe for score in content.scores if score.metric == metric})
    rows, badge = [], "exported" if content.export_path else "final"
    for model in dict.fromkeys(model for arm in content.all_arms() for model in arm.models):
        cells = {s.nfe: number(s.value, s.error, is_share(metric)) for s in content.scores_of(model, metric)}
        exported = model == content.exported
        if cells:
            rows.append(Row(model, [cells.get(nfe, "") for nfe in counts], badge * exported, exported))
    caption = capitalised(metric_name(metric))
    if floor := content.floor(metric):
        caption += f", floor {number(floor, share=is_share(metric))}"
    return TextTable(["Model", *(steps(nfe) if nfe else "Samples" for nfe in counts)], rows, caption)


def joint_table(policy: PolicyContent) -> TextTable:
    rows = [
        Row(name, [number(errors[at]) for errors in policy.errors.values()]) for at, name in enumerate(policy.joints)
    ]
    return TextTable(["Joint", *policy.errors], rows, "RMS error of each joint, in its own units")


def tuning_table(trials: Sequence[Trial], metric: str) -> TextTable:
    rows = [
        Row(
            trial.label,
            [number(trial.value, trial.error), f"{trial.count:,}", f"{trial.passes:,.0f}", duration(trial.seconds)],
            "chosen" if trial.chosen else "dropped early" * trial.dropped,
            trial.chosen,
        )
        # Scores at unequal counts have unequal floors, so those that went furthest are ranked first.
        for trial in sorted(trials, key=lambda trial: (-trial.count, trial.value))
    ]
    return TextTable(
        ["Pair generator", capitalised(metric_name(metric)), "Scored", "Passes a pair", "Time a pair"], rows
    )


def mechanism_table(diagnoses: Mapping[str, Diagnosis]) -> TextTable:
    rows = []
    for name, diagnosis in diagnoses.items():
        row = diagnosis.summary()
        cells = [
            number(row["pearson"]),
            number(row["spearman"]),
            number(row["mean_abs_divergence"], row["mean_abs_divergence_error"]),
            number(row["crossings"], share=True),
            number(row["straightness"]),
            f"{row['count']:,}",
        ]
        rows.append(Row(name, cells))
    return TextTable(["Model", "Pearson", "Spearman", "Mean |div|", "Crossings", "Straightness", "Paths"], rows)


def cost_table(content: Content) -> TextTable:
    seconds, size = sum(cost.seconds for cost in content.costs), sum(cost.bytes for cost in content.costs)
    rows = [
        Row(cost.stage, [duration(cost.seconds), f"{cost.seconds / (seconds or 1):.0%}", file_size(cost.bytes)])
        for cost in content.costs
    ]
    total = Row("Total", [duration(seconds), "", file_size(size)], chosen=True)
    return TextTable(["Stage", "Time", "Share", "On disk"], [*rows, total])


def save_tables(content: Content, folder: Path) -> None:
    tables: dict[str, list[dict[str, Any]]] = {
        "scores": [dataclasses.asdict(score) for score in content.scores],
        "tuning": [dataclasses.asdict(trial) for trial in content.tuning],
        "costs": [dataclasses.asdict(cost) for cost in content.costs],
        "mechanism": [
            {"model": name, **{key: value for key, value in diagnosis.summary().items() if key != "over_time"}}
            for name, diagnosis in content.diagnoses.items()
        ],
    }
    if policy := content.policy:
        tables["joints"] = [
            {"joint": name, **{model: errors[at] for model, errors in policy.errors.items()}}
            for at, name in enumerate(policy.joints)
        ]
    for name, records in tables.items():
        if records:
            rows = ([guarded(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in records)
            text = io.StringIO()
            csv.writer(text).writerows([records[0], *rows])
            write_bytes(folder / f"{name}.csv", text.getvalue().encode(errors="replace"))
