"""Each ingredient's own effect on images, at equal time: python experiments/image_ingredients.py DATA [SECONDS]

Every base model trains for about SECONDS, and every way of reaching one step gets that long again. The runs go into
ingredients/, and a second call goes on with them.
"""

import json
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import dsrf
from dsrf.models.networks.lean import LeanNetwork, LeanUnet
from dsrf.pipeline.budget.costs import Timer
from dsrf.pipeline.job import Job
from dsrf.pipeline.stages import TrainingStage, stage_of

FOLDER = Path("ingredients")
BASES: dict[str, dict[str, Any]] = {
    "lean network, preconditioning, Muon and logit-normal times": {},
    "NCSN++ on 4 x 4 patches in place of the lean network": {"network.patch": 4},
    "no preconditioning": {},
    "Adam in place of Muon": {"train.optimizer": "adam", "train.lr": 2e-3},
    "uniform times": {"train.times": "uniform"},
}
# The shares of the time for reflow, distillation and refinement, and the weight of the adversarial term.
ONE_STEP = {
    "reflow": (1, 0, 0, 0),
    "reflow, then distillation": (0.5, 0.5, 0, 0),
    "distillation": (0, 1, 0, 0),
    "refinement": (0, 0, 1, None),
    "distillation, then refinement without its adversarial term": (0, 0.25, 0.75, 0),
    "distillation, then refinement": (0, 0.25, 0.75, None),
}


def step_seconds(settings: dict[str, Any]) -> dict[str, float]:
    """The time of one step of each stage, measured once and then kept."""
    path = FOLDER / f"timing-{'-'.join(sorted(settings))}.json"
    if not path.exists():
        job = Job.planned(dsrf.Run(FOLDER / "timing", "cpu"), None, {**settings, "reflow.rounds": 1})
        model, timer, found = job.stand_in(), Timer(job.run.device), {}
        for stage in (stage_of(job, step) for step in job.plan.steps):
            if isinstance(stage, TrainingStage) and (stage.kind == "train" or len(settings) == 1):
                found[stage.kind] = stage.cost(model, timer).work[0].each
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def show(name: str, run: dsrf.Run, model: Path, nfe: int) -> None:
    scores = {s.metric.partition("_")[0]: s for s in dsrf.evaluate(run, [model], {"eval.nfe": [nfe]})}
    print(f"| {name} | {nfe} | {scores['frechet'].value:.1f} | {scores['recall'].value:.2f} |", flush=True)


def main(data: str, seconds: float = 45) -> None:
    FOLDER.mkdir(exist_ok=True)
    for number, (name, changes) in enumerate(BASES.items()):
        run, settings = dsrf.Run(FOLDER / f"base-{number}", "cpu"), {"data.path": data, **changes}
        forward = (LeanUnet if name == "no preconditioning" else LeanNetwork).forward
        with mock.patch.object(LeanNetwork, "forward", forward):
            iters = round(seconds / step_seconds(settings)["train"])
            show(name, run, dsrf.train(run, None, {**settings, "recipe": "best", "train.iters": iters}), 8)

    run, step = dsrf.Run(FOLDER / "base-0", "cpu"), step_seconds({"data.path": data})
    pairs = dsrf.generate_pairs(run, "base", {"pairs.count": 4000})
    for number, (name, (reflow, distill, refine, adversarial)) in enumerate(ONE_STEP.items()):
        model = run.model_path("base")
        for kind, share in (("reflow", reflow), ("distill", distill), ("refine", refine)):
            settings = {f"{kind}.iters": round(share * seconds / step[kind])}
            if share and kind == "refine":
                settings |= {} if adversarial is None else {"refine.adversarial": adversarial}
                model = dsrf.refine(run, model, settings, f"{kind}-{number}")
            elif share:
                retrain = dsrf.distill if kind == "distill" else dsrf.reflow
                model = retrain(run, pairs, model, settings, f"{kind}-{number}")
        show(name, run, model, 1)


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))
