import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsrf.errors import InputError
from dsrf.report.content import Arm, Content, ModelScore
from dsrf.report.summary import summary
from dsrf.report.verdict import verdict
from dsrf.report.wording import number

ARMS = [Arm("base", ["base"]), Arm("vanilla", ["v1", "v2"]), Arm("paper", ["p1", "p2"])]


def said(ours, error=0.01, **parts):
    values = [("base", 1, 2.0), ("base", 20, 0.5), ("v1", 1, 0.01), ("v2", 1, 0.2), ("p2", 1, ours), ("p2", 5, 0.0)]
    scores = [ModelScore(model, nfe, "swd", value, error) for model, nfe, value in values]
    return verdict(Content(scores, **{"arms": ARMS, "exported": "p2", **parts}))


@pytest.mark.parametrize(
    ("ours", "relation"),
    [(0.17, "better than"), (0.175, "within noise of"), (0.225, "within noise of"), (0.23, "worse than")],
)
def test_a_gap_counts_only_beyond_two_standard_errors_of_the_difference(ours, relation):
    assert f"{relation} v2 (" in said(ours)


def test_the_base_model_is_compared_at_its_full_cost_and_the_seed_is_owned_up_to():
    text = said(0.1)
    assert text.startswith("In 1 step, p2 scores SWD 0.100")
    assert "base at 20 steps (0.500" in text and "One training seed" in text


def test_the_strongest_rival_is_named_first():
    arms = [ARMS[1], ARMS[0], ARMS[2]]
    assert "better than v2 (0.200 ± 0.010) and base" in said(0.1, arms=arms).replace("\N{NO-BREAK SPACE}", " ")


def test_nothing_is_claimed_without_errors():
    text = said(0.1, error=None)
    assert "against v2" in text and "better" not in text


def test_with_no_export_the_best_model_at_the_fewest_steps_leads():
    assert said(0.1, exported=None).startswith("In 1 step, v1 ")


@pytest.mark.parametrize(("swd", "task", "is_suggested"), [(0.1, 0.9, True), (0.9, 0.9, False), (0.1, 0.5, False)])
def test_a_student_that_is_closer_to_the_teacher_is_suggested_only_if_it_scores_no_worse(swd, task, is_suggested):
    values = {"refined": (0.2, 0.4, 0.8), "student": (swd, 0.3, task)}
    metrics = ("swd", "teacher_gap", "task_score")
    scores = [ModelScore(name, 1, *one, 0.01) for name in values for one in zip(metrics, values[name], strict=True)]
    content = Content(scores, arms=[Arm("best", list(values))], exported="refined", student_speedup=100)
    assert any("--model student" in line for line in summary(content)) == is_suggested


def test_copies_and_a_stand_in_reference_are_named():
    assert "near training rows" in said(0.1, novelty={"copies": True})
    assert "own samples" in said(0.1, reference="model")


def test_a_report_needs_scores():
    with pytest.raises(InputError, match="dsrf eval"):
        Content([])


@given(st.floats(-1e6, 1e6), st.floats(1e-7, 1e4))
def test_rounding_moves_a_value_by_much_less_than_its_error(value, error):
    shown, shown_error = (float(part.replace(",", "")) for part in number(value, error).split("±"))
    assert abs(shown - value) <= error / 5
    assert shown_error == pytest.approx(error, rel=0.2)
