"""The recipe: which steps a run's settings ask for, and what each takes from the others."""

from collections.abc import Iterator, Mapping

from dsrf.planning.config import FINISHING, Config
from dsrf.settings import settings

BASE = "base"
STUDENT = "student"
"""The name of the small student that is tried beside an imported model, and of its arm."""


@settings
class Step:
    """One stage at work on named artifacts: it makes `name` from `model` and `pairs`."""

    stage: str
    name: str
    model: str | None = None
    pairs: str | None = None
    arm: str | None = None
    """The comparison arm's name; None in the main line."""


def recipe(main: Config, arms: Mapping[str, Config], tunes: bool, rounds_done: int) -> tuple[Step, ...]:
    """A whole run. The base model has had `rounds_done` rounds of reflow already."""
    steps = [Step("train" if main.network else "import", BASE), *[Step("tune", BASE, BASE)] * tunes]
    steps += line(main, None, rounds_done)
    final = next(step.name for step in reversed(steps) if step.stage != "pairs")
    last, pairs = steps[-1], next((step.name for step in steps if step.stage == "pairs"), None)
    if last.stage == "refine" and last.model != BASE and main.choice.validation:
        steps.append(Step("choice", "choice", final))
    if main.choice.student_iters and main.distill and not (main.network or main.student):
        steps.append(Step("student", STUDENT, BASE, pairs, STUDENT))
    steps += (step for arm, config in arms.items() for step in line(config, arm, rounds_done))
    return (*steps, Step("export", "generator", final), Step("scores", "scores"), Step("report", "report", final))


def line(config: Config, arm: str | None, rounds_done: int = 0) -> Iterator[Step]:
    """One arm from the base model on: its rounds of reflow, and then each finishing stage that is on."""
    model, pairs = BASE, None
    for number in range(config.reflow.rounds or bool(config.distill)):
        yield Step("pairs", pairs := round_name(rounds_done + number, arm), model, arm=arm)
        if config.reflow.rounds:
            yield Step("reflow", pairs, model, pairs, arm)
            model = pairs
    for stage in filter(lambda stage: getattr(config, stage), FINISHING):
        step = Step(stage, finished_name(stage, arm), model, pairs if stage == "distill" else None, arm)
        model = step.name
        yield step


def round_name(rounds_done: int, arm: str | None) -> str:
    """The name of the next round's pairs, and of the model that is trained on them."""
    return f"{arm or 'reflow'}-{rounds_done + 1}"


def finished_name(stage: str, arm: str | None) -> str:
    return f"{arm}-{FINISHING[stage][0]}" if arm else FINISHING[stage][0]
