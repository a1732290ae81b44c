"""How often a study's intervals cover a true change of zero: python experiments/study_coverage.py OUT

At a strength of zero the paired arms are the same to the bit, which shows nothing about an interval. So here the
corrected arm of each tiny study has seeds of its own, and differs from the plain arm by luck alone.
"""

import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import dsrf
from dsrf.api import studying
from dsrf.pipeline.study.trial import Trial

STUDIES = 100
TINY = {"network.width": 16, "network.depth": 2, "train.iters": 200, "recipe": "paper", "pairs.solver.steps": 2}
BRIEF = {"pairs.count": 128, "reflow.rounds": 1, "reflow.iters": 10, "reflow.warmup": 1, "eval.count": 100}


def unpaired(*arguments: object) -> Trial:
    trial = Trial(*arguments)
    return replace(trial, seed=trial.seed + 100) if trial.method.correction else trial


def main() -> None:
    dsrf.train(run := dsrf.Run(sys.argv[1], "cpu"), "demo", TINY)
    families, covered = studying.families, 0
    with (
        mock.patch.multiple(
            studying,
            Trial=unpaired,
            families=lambda *arguments: families(*arguments)[0:3:2],
            sizes=lambda *arguments: {},
            save_study=lambda study: None,
        ),
        mock.patch("dsrf.pipeline.study.judge._TOY_DRAWS", 1),
        mock.patch("dsrf.pipeline.study.trial._FOLLOWED_PATHS", 4),
    ):
        for seed in range(STUDIES):
            study = dsrf.study(run, settings=BRIEF | {"seed": seed}, out=Path(run.folder, f"study-{seed}"), alphas=[0])
            covered += study.outcome == "undecided"
    print(f"{covered} of {STUDIES} intervals cover zero.")


if __name__ == "__main__":
    main()
