"""The user's own score of a model, such as a simulator's return."""

import hashlib
import inspect
import itertools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import DsrfError, InputError
from dsrf.metrics import Score
from dsrf.models.factories import find_function, is_trusted, running_users_code
from dsrf.models.model import Model
from dsrf.progress import reporting_to
from dsrf.seeds import derive_seed

TASK_SCORE = "task_score"


class TaskScore:
    """`function(policy)` returns a number, or one for each trial. Higher is better.

    `policy(given, count=1)` samples the model with fresh noise, for a dict of its inputs with the batch first.
    `policy.inputs` lists their names. `policy.seed` is for drawing trials: models that are compared share it, and it
    differs between the scores that choose a model and those that report it.
    """

    def __init__(self, name: str, trust_code: bool) -> None:
        if not is_trusted(trust_code):
            raise InputError(
                f"This run's settings score it by importing and calling {name}, which can run any code. If you trust "
                "it, pass --trust-code (from Python, trust_code=True). To do without, give --set eval.task=none."
            )
        self.name, self._function = name, find_function(name, "--score", "score function")

    @property
    def identity(self) -> str:
        """It changes with the function's file, so that a stored score does not outlive an edit."""
        file = getattr(inspect.getmodule(self._function), "__file__", None)
        return hashlib.sha256(self.name.encode() + (Path(file).read_bytes() if file else b"")).hexdigest()

    def __call__(self, model: Model, steps: int, seed: int) -> Score:
        try:
            with running_users_code(self.name), reporting_to(None):
                result = self._function(_policy(model, steps, seed))
        except DsrfError as error:
            raise InputError(f"{self.name} called the policy wrongly. {error}") from error
        except Exception as error:
            raise InputError(f"{self.name} raised {error!r}. Fix it, and run the same command to go on.") from error
        values = np.empty(0)
        with suppress(TypeError, ValueError):
            values = np.asarray(result, np.float64).ravel()
        if not len(values) or not np.isfinite(values).all():
            raise InputError(f"{self.name} returned {result!r:.80}. Return a finite number, or one for each trial.")
        error_of_mean = float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else None
        return Score(TASK_SCORE, float(values.mean()), error_of_mean)


def _policy(model: Model, steps: int, seed: int) -> Callable[..., np.ndarray]:
    calls = itertools.count()

    def policy(given: Any = None, count: int = 1) -> np.ndarray:
        return model.sample(count, derive_seed(seed, "task", next(calls)), steps=steps, given=given)

    policy.inputs = [one.name for one in model.spec.inputs]  # type: ignore[attr-defined]
    policy.seed = derive_seed(seed, "trials") % 2**31  # type: ignore[attr-defined]
    return policy
