"""Results as tables for the terminal."""

import json
import tomllib
from collections.abc import Sequence

from dsrf.api.run_all import Estimate
from dsrf.pipeline.tuning.tuner import Tuning
from dsrf.planning.layers import leaves
from dsrf.report import text_tables
from dsrf.report.content import Content, ModelScore
from dsrf.report.wording import duration, file_size
from dsrf_cli.terminal import say, say_table


def show(table: text_tables.TextTable) -> None:
    if table.caption:
        say(table.caption)
    rows = [[f"{row.name} ({row.badge})" if row.badge else row.name, *row.cells] for row in table.rows]
    say_table(table.header, rows)
    say()


def show_scores(scores: Sequence[ModelScore]) -> None:
    for metric in dict.fromkeys(score.metric for score in scores):
        show(text_tables.score_table(Content(scores), metric))


def show_tuning(tuning: Tuning) -> None:
    show(text_tables.tuning_table(tuning.trials, tuning.metric))
    if tuning.untried:
        say(f"Too costly for the budget (raise it with --seconds): {'; '.join(tuning.untried)}.")
    say(f"Recommended: {tuning.choice.label}" + (", with no correction." if tuning.choice.correction is None else "."))


def show_estimate(estimate: Estimate) -> None:
    for key, value in leaves(tomllib.loads(estimate.settings)):
        if origin := estimate.origins.get(name := ".".join(key)):
            setting = f"{name} = {json.dumps('none' if value is None else value)}"
            say(f"{setting:<48}  # {origin}")
    steps = [[step.stage, step.name, step.model or "", step.pairs or ""] for step in estimate.plan]
    say()
    say_table(["Step", "Makes", "From model", "From pairs"], steps)
    say()
    stages = estimate.stages
    rows = [(stage.stage, stage.seconds, stage.memory, stage.disk) for stage in stages]
    rows.append(("total", sum(row[1] for row in rows), max(row[2] for row in rows), sum(row[3] for row in rows)))
    cells = [[name, duration(seconds), file_size(memory), file_size(disk)] for name, seconds, memory, disk in rows]
    say_table(["Stage", "Time", "Memory", "Disk"], cells)
    for caveat in estimate.caveats:
        say(caveat)
