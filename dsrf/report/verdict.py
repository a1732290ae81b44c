"""What a run showed, in a few sentences that claim no more than the noise allows."""

import math

from dsrf.report.content import Content, ModelScore
from dsrf.report.wording import capitalised, duration, listed, metric_name, number, steps

_STANDARD_ERRORS = 2
_RELATIONS = ("worse than", "better than", "within noise of", "against")
_REFERENCES = {"data": "data", "held-out": "data", "model": "base model's"}
POOR_COVERAGE = 0.25  # Real images have a precision and a recall of 0.7 to 0.8.
_EASILY_DETECTED = 0.9
_FAR_ABOVE_THE_FLOOR = 5
_TOO_ALIKE = 0.7
_MIN_STEP_COUNTS = 3


def verdict(content: Content) -> str:
    """The exported model (or else the best) at its fewest steps, set against the last model of every other arm."""
    ours = headline(content)
    groups: dict[str, list[str]] = {word: [] for word in _RELATIONS}
    for rival in _rivals(content, ours):
        at = "" if rival.nfe == ours.nfe else f" at {steps(rival.nfe)}"
        groups[relation(ours, rival)].append(f"{rival.model}{at} ({number(rival.value, rival.error)})")
    clauses = [f"{word} {listed(names)}" for word, names in groups.items() if names]

    result = f"In {steps(ours.nfe)}, {ours.model} scores {metric_name(ours.metric)} {number(ours.value, ours.error)}"
    if ours.floor is not None:
        result += f" (the floor is {number(ours.floor)})"
    if clauses:
        result += ": " + listed(clauses, ", and ")
    if evidence := _far_from_reference(content, ours):
        result += f". Its samples are far from the {_REFERENCES[content.reference]} ({evidence})"
    findings = (teacher_steps(content, ours), _conditioning(content, ours))
    result += "".join(f". {_sentence(text)}" for text in findings if text) + _task(content, ours)
    if content.policy and (latency := content.policy.latency):
        result += f". One chunk takes {duration(latency.median)} on one CPU thread"
        result += f" ({duration(latency.p99)} at the 99th percentile)"
    if content.novelty and content.novelty["copies"]:
        result += ". It appears to copy: its samples lie suspiciously near training rows"
    if ours.metric.endswith("_pixels"):
        result += ". Scores on pixels show little, since blur and grain hardly move them: look at the pictures"
    caveat = "One training seed is behind this"
    if ours.error is not None:
        caveat += ", and ± covers sampling noise alone"
    if content.reference == "model":
        caveat += "; the reference is the base model's own samples, not data"
    if content.has_seen_conditions:
        caveat += "; no conditions were held out, so it is scored on those that it learned, with fresh noise"
    if content.policy and content.reference == "data":
        caveat += "; no episode was held out, so the policy is scored on those that it learned"
    elif content.policy and content.policy.is_imported:
        caveat += "; the imported policy may have trained on the held-out episodes"
    return f"{result}. {caveat}."


def headline(content: Content) -> ModelScore:
    """The score that the verdict is about."""
    if content.exported and (scores := content.scores_of(content.exported, content.primary)):
        return scores[0]
    return min((s for s in content.scores if s.metric == content.primary), key=lambda s: (s.nfe, s.value))


def doubts(content: Content) -> list[str]:
    """The faults that the scores show, each as a clause."""
    ours, copies = headline(content), bool(content.novelty and content.novelty["copies"])
    evidence = _far_from_reference(content, ours)
    found = [
        f"its samples are far from the {_REFERENCES[content.reference]} ({evidence}), so give it more --minutes"
        if evidence
        else "",
        _conditioning(content, ours),
        "it appears to copy its training rows, so give it more data or less time" * copies,
    ]
    return [text for text in found if text]


def _sentence(clause: str) -> str:
    return clause if clause.startswith("base") else capitalised(clause)


def _far_from_reference(content: Content, ours: ModelScore) -> str | None:
    """The evidence that the samples are far from the reference, if there is any."""
    for score in (s for s in content.scores if (s.model, s.nfe) == (ours.model, ours.nfe)):
        kind = score.metric.partition("_")[0]
        if kind in ("precision", "recall") and score.value < POOR_COVERAGE:
            return f"their {kind} is {score.value:.0%}"
        if kind == "detector" and score.value > _EASILY_DETECTED:
            return "a detector tells them apart"
    if ours.metric == "swd" and ours.floor and ours.value > _FAR_ABOVE_THE_FLOOR * ours.floor:
        return f"{ours.value / ours.floor:.0f} times the floor"
    return None


def teacher_steps(content: Content, ours: ModelScore, name: str = "base") -> str:
    """The control that a one-step model has to beat is its teacher in a few steps."""
    teacher = content.scores_of("base", ours.metric)
    if ours.model == "base" or len(teacher) < _MIN_STEP_COUNTS:
        return ""
    if all(relation(score, teacher[0]) == "within noise of" for score in teacher):
        return f"{name}'s own score hardly depends on its steps, so it cannot show how many of them this is worth"
    better = next((at for at, score in enumerate(teacher) if score.value < ours.value), None)
    if better is None:
        return f"it is worth at least {steps(teacher[-1].nfe)} of {name}"
    if not better:
        return f"it is worth less than {steps(teacher[0].nfe)} of {name} ({number(teacher[0].value)})"
    fewer, more = teacher[better - 1 : better + 1]
    worth = fewer.nfe * (more.nfe / fewer.nfe) ** ((fewer.value - ours.value) / (fewer.value - more.value))
    return (
        f"it is worth about {steps(round(worth))} of {name}, which scores {number(fewer.value)} in {fewer.nfe} "
        f"and {number(more.value)} in {more.nfe}"
    )


def _conditioning(content: Content, ours: ModelScore) -> str:
    scores = {s.metric: s for s in content.scores if (s.model, s.nfe) == (ours.model, ours.nfe)}
    use, spread = scores.get("condition_use"), scores.get("spread_ratio")
    if use and use.value <= _STANDARD_ERRORS * (use.error or 0):
        return "its samples do not measurably follow their conditions"
    if spread and spread.value < _TOO_ALIKE:
        return f"its samples for one condition vary too little (their spread ratio is {spread.value:.2f})"
    return ""


def _task(content: Content, ours: ModelScore) -> str:
    own, teacher = (content.scores_of(model, "task_score") for model in (ours.model, "base"))
    if not own:
        return ""
    text = f". Its task score is {number(own[0].value, own[0].error)}"
    if teacher and teacher[-1] != own[0]:
        text += f", where base has {number(teacher[-1].value, teacher[-1].error)} in {steps(teacher[-1].nfe)}"
    return text


def _rivals(content: Content, ours: ModelScore) -> list[ModelScore]:
    rivals = []
    for arm in content.all_arms():
        rounds = [scores for model in arm.models if (scores := content.scores_of(model, content.primary))]
        if not rounds or ours.model in arm.models:
            continue
        # The base model in one step is no rival: what reflow replaces is the base model at its full cost.
        nearest = min(rounds[-1], key=lambda score: abs(score.nfe - ours.nfe))
        rivals.append(rounds[-1][-1] if arm.name == "base" else nearest)
    return sorted(rivals, key=lambda rival: rival.value)


def relation(ours: ModelScore, rival: ModelScore) -> str:
    if ours.error is None or rival.error is None:
        return "against"
    if abs(ours.value - rival.value) <= _STANDARD_ERRORS * math.hypot(ours.error, rival.error):
        return "within noise of"
    return "better than" if ours.value < rival.value else "worse than"
