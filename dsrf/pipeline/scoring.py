from typing import Any

from dsrf.pipeline.evaluator import Evaluator


class Judge:
    @staticmethod
    def of(run: Any, settings: Any, shape: Any) -> Evaluator:
        return Evaluator.of(run, settings, run.load().spec.space if isinstance(shape, tuple) else shape)
