"""A run's closing lines, in words that need no glossary: what was made, how good and how fast it is, and what to do."""

from dsrf.report.content import Choice, Content, ModelScore, PairError
from dsrf.report.verdict import doubts, headline, relation, teacher_steps
from dsrf.report.wording import aim, badness, capitalised, duration, is_share, listed, metric_name, number, steps

_NEAR_THE_FLOOR = 2.0
_CLOSE_TO_THE_TEACHER = 0.3  # Of the distance between unrelated samples.
_SUGGESTED_STEPS = 4
_FASTER = 1.5


def summary(content: Content) -> list[str]:
    ours = headline(content)
    teacher, trails = _beside_teacher(content, ours)
    warnings = [*doubts(content), *filter(None, map(pair_warning, content.pair_errors[-1:]))]
    lines = [
        f"Made a generator that samples in {steps(ours.nfe)}, from the model '{ours.model}'.",
        choice_sentence(content.choice) if content.choice and content.choice.outcome != "better" else "",
        teacher,
        _beside_data(content, ours),
        _task(content, ours),
        _speed(content),
        _student(content, ours),
    ]
    if warnings:
        lines.append(f"Not ready to ship: {listed(warnings, '; and ')}.")
    elif trails:
        more = max(_SUGGESTED_STEPS, 2 * ours.nfe)
        lines.append(
            f"Ship it if that loss is worth the speed. For a closer match in {more} steps, run again with "
            f"--nfe {more} --overwrite, which keeps the teacher."
        )
    else:
        lines.append("No check found a fault. Look at the picture, and ship it if those samples would serve you.")
    return [line for line in lines if line]


def choice_sentence(choice: Choice) -> str:
    if choice.outcome == "broken":
        return f"Refinement broke the model, whose samples are not finite, so '{choice.model}' is shipped."
    before, after = (number(value, share=is_share(choice.metric)) for value in (choice.before, choice.after))
    change = f"{_name(choice.metric)} went from {before} to {after}, and {aim(choice.metric)}"
    finding = {"better": "improved the model", "worse": "made the model worse", "same": "made no clear difference"}
    return f"Refinement {finding[choice.outcome]} in validation ({change}), so '{choice.model}' is shipped."


def pair_warning(pairs: PairError) -> str:
    """An empty string, if the pairs are accurate enough."""
    if pairs.error <= pairs.tolerance:
        return ""
    remedy = "leave the solver to dsrf" if pairs.is_named else "name a finer solver"
    return (
        f"the training pairs are inaccurate ({pairs.solver} misses by {number(pairs.error, share=True)} of a sample's "
        f"std, and pairs.tolerance is {pairs.tolerance:g}), so {remedy}"
    )


def _beside_teacher(content: Content, ours: ModelScore) -> tuple[str, bool]:
    """The sentence, and whether the model trails its teacher."""
    teachers, gap = content.scores_of("base", ours.metric), _own(content, ours, "teacher_gap")
    if ours.model == "base" or not teachers:
        return "", False
    parts, trails = [], False
    if ours.metric != "teacher_gap":
        found = relation(ours, teacher := teachers[-1])
        word = {"within noise of": "as good as", "against": "beside"}.get(found, found)
        parts.append(f"it is {word} the teacher in {steps(teacher.nfe)} ({_figures(ours, teacher.value)})")
        trails = found == "worse than"
    if gap:
        parts.append(f"from the same noise, the two differ {gap.value:.0%} as much as unrelated samples do")
        trails = trails or (content.reference == "model" and gap.value > _CLOSE_TO_THE_TEACHER)
    if (gap or trails) and (worth := teacher_steps(content, ours, "the teacher")):
        parts.append(worth)
    return f"Beside its teacher, the slow model that it learned from: {'; '.join(parts)}.", trails


def _beside_data(content: Content, ours: ModelScore) -> str:
    if content.reference == "model":
        return "Beside real data: not known, as the run has none. It is at best as good as its teacher."
    rows = "held-out data" if content.reference == "held-out" else "the training data"
    if spread := _own(content, ours, "spread_ratio"):
        return f"Beside {rows}: its samples for one condition vary {spread.value:.0%} as much as they should."
    if ours.metric == "detector_auc":
        return f"Beside {rows}: a detector of made-up rows has an AUC of {ours.value:.2f}, where 0.5 is guessing."
    if not ours.floor:
        return f"Beside {rows}: its {_name(ours.metric)} is {number(ours.value)}, and {aim(ours.metric)}."
    near = "close to" if ours.value <= _NEAR_THE_FLOOR * ours.floor else "measurably short of"
    return f"Beside {rows}: it is {near} what real samples would score ({_figures(ours, ours.floor)})."


def _task(content: Content, ours: ModelScore) -> str:
    own, teachers = _own(content, ours, "task_score"), content.scores_of("base", "task_score")
    if not own:
        return ""
    beside = f", and the teacher {number(teachers[-1].value, teachers[-1].error)}" if teachers else ""
    return f"On your task it scores {number(own.value, own.error)}{beside}."


def _speed(content: Content) -> str:
    if not content.latency:
        return ""
    return f"Speed: {duration(content.latency.median)} for one sample, on one thread of this CPU."


def _student(content: Content, ours: ModelScore) -> str:
    own, theirs = _own(content, ours, "teacher_gap"), content.scores_of("student", "teacher_gap")
    if not (own and theirs and content.student_speedup) or ours.model == "student":
        return ""
    if theirs[0].value >= own.value or content.student_speedup < _FASTER:
        return ""
    for metric in (ours.metric, "task_score"):  # A blurred average lies close to the teacher's sample too.
        mine, students = _own(content, ours, metric), content.scores_of("student", metric)
        if mine and students and badness(metric, students[0].value) > badness(metric, mine.value):
            return ""
    return capitalised(
        f"a small student is closer to the teacher ({theirs[0].value:.0%}) and {content.student_speedup:.1f} times as "
        "fast. `dsrf export --model student` ships that."
    )


def _own(content: Content, ours: ModelScore, metric: str) -> ModelScore | None:
    return next((score for score in content.scores_of(ours.model, metric) if score.nfe == ours.nfe), None)


def _figures(ours: ModelScore, other: float) -> str:
    return f"{_name(ours.metric)} {number(ours.value)} against {number(other)}; {aim(ours.metric)}"


def _name(metric: str) -> str:
    """Without its feature network, which the report names."""
    return metric_name(metric).partition(" (")[0]
