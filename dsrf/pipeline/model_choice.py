"""Whether a stage improved on the model that it started from, by their scores on validation rows."""

import math
from collections.abc import Sequence

from dsrf.pipeline.results import Results
from dsrf.pipeline.run_folder import Run
from dsrf.report.content import Choice, ModelScore
from dsrf.report.verdict import POOR_COVERAGE
from dsrf.report.wording import badness

_BETTER, _WORSE = 2.0, 1.5  # Standard errors. The later stage has to prove its worth, so it is sooner called worse.
_UNRANKED = ("seconds_per_100k", "distance_moved")


def compare(before: Sequence[ModelScore], after: Sequence[ModelScore], has_data: bool) -> Choice:
    """Keep the later model if some score is better beyond noise, and none is worse.

    The user's task score outranks the others. So does the Fréchet distance of pictures, since their precision and
    recall trade against each other. Without data the teacher's samples are the aim, so that holds only for a model
    that is far from them.
    """
    earlier = {score.metric: score for score in before}
    pairs = [(earlier[one.metric], one) for one in after if one.metric in earlier and one.metric not in _UNRANKED]
    pairs = [pair for pair in pairs if not has_data or pair[0].metric != "teacher_gap"]
    for old, new in pairs:
        if old.metric == "task_score" and abs(_gain(old, new)) > _BETTER:
            return _choice(old, new, "better" if _gain(old, new) > 0 else "worse")
    is_far = any(one.metric.startswith(("precision", "recall")) and one.value < POOR_COVERAGE for one in before)
    for old, new in pairs if has_data or is_far else ():
        if old.metric.startswith(("frechet", "fid")) and _gain(old, new) > _BETTER:
            return _choice(old, new, "better")
    worst, best = (pick(pairs, key=lambda pair: _gain(*pair)) for pick in (min, max))
    if _gain(*worst) < -_WORSE:
        return _choice(*worst, "worse")
    return _choice(*best, "better") if _gain(*best) > _BETTER else _choice(*pairs[0], "same")


def stored_choice(run: Run) -> tuple[Choice, list[str]] | None:
    """The run's last choice, and the checksums of the two models that it was about."""
    stored = choice_results(run).stored()
    return (Choice(**stored["value"]), stored["key"]["models"]) if stored else None


def choice_results(run: Run) -> Results:
    return Results(run, "validation", "choice")


def _gain(old: ModelScore, new: ModelScore) -> float:
    """The gain is in standard errors of the difference. A score that has none is taken at its word."""
    gain, error = (
        badness(old.metric, old.value) - badness(new.metric, new.value),
        math.hypot(old.error or 0, new.error or 0),
    )
    return gain / error if error else math.copysign(math.inf, gain) if gain else 0.0


def _choice(old: ModelScore, new: ModelScore, outcome: str) -> Choice:
    return Choice(old.model, new.model, outcome, old.metric, old.value, new.value)
