"""Gathering what the report shows of a policy."""

from pathlib import Path

import numpy as np

from dsrf.data.episodes.windows import Windows
from dsrf.metrics.chunks import ChunkScorer, last_actions
from dsrf.pipeline.evaluator import LAST_ACTION, Evaluator
from dsrf.pipeline.latency import measure_latency
from dsrf.planning.recipe import BASE
from dsrf.report.content import PolicyContent
from dsrf.report.wording import steps

_MAX_STEPS, _STARTS, _SAMPLES = 160, 12, 6
_MAX_COMPARED = 1000
_TIMED_SECONDS = 2.0


def policy_content(evaluator: Evaluator, final: Path, export: Path | None) -> PolicyContent:
    run, windows, partners = evaluator.run, evaluator.reference, evaluator.partners
    model = run.load(final)
    scorer, count = evaluator.scorer_for(model.spec), min(_MAX_COMPARED, evaluator.config.eval.count)
    assert isinstance(windows, Windows) and isinstance(partners, Windows) and isinstance(scorer, ChunkScorer)
    compared = [(final.stem, model, model.step_count(None))]
    if run.model_path(BASE).exists() and not (base := run.load(BASE)).spec.distilled_steps:
        compared.append((BASE, base, max(evaluator.config.eval.nfe)))
    errors = {
        f"{name}, {steps(nfe)}": scorer.joint_errors(
            one.rows(range(count), evaluator.seed, nfe, evaluator.feed(one.spec))
        )
        for name, one, nfe in compared
    }
    errors[LAST_ACTION] = scorer.joint_errors(last_actions(partners, count))

    episode = np.flatnonzero(windows.episodes == np.bincount(windows.episodes).argmax())[:_MAX_STEPS]
    real = windows.take(episode)[:, 0].reshape(len(episode), -1).astype(np.float64)
    for step in range(1, len(real)):
        real[step] = scorer.facing(real[step], real[step - 1])
    starts = np.arange(0, len(episode), max(windows.row_shape[0] // 2, -(len(episode) // -_STARTS)))
    given = episode[starts].repeat(_SAMPLES)
    chunks = model.rows(range(len(given)), evaluator.seed, None, lambda rows: windows.inputs(given[list(rows)]))
    chunks = chunks.reshape(len(starts), _SAMPLES, windows.row_shape[0], -1)
    return PolicyContent(
        joints=windows.columns or getattr(model.spec.space, "columns", ()),
        errors=errors,
        real=real,
        starts=starts,
        chunks=scorer.facing(chunks, real[starts, None, None]),
        latency=measure_latency(export, model, _TIMED_SECONDS) if export else None,
        is_imported=evaluator.config.network is None,
    )
