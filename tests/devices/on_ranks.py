"""What each rank does in `test_ranks_with_uneven_work_get_through_every_stage`: torchrun ... on_ranks.py FOLDER"""

import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import timm
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import dsrf
from dsrf import workers
from dsrf.models.inputs import InputBatch
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Points
from dsrf.models.spec import ModelSpec
from dsrf.training.flow.batches import Batch
from dsrf.training.flow.loss import FlowLoss
from dsrf.training.flow.trainer import FlowTrainer
from dsrf.training.settings import DistillSettings

# One rank's share of the batch takes two passes, and the others' take one.
TRAINING = {"iters": 3, "batch_size": 13, "warmup": 1}
BRIEF = dict.fromkeys(("train", "reflow", "distill", "refine"), TRAINING)
BRIEF |= {"minutes": "none", "pairs.count": 16, "pairs.solver": "euler", "pairs.solver.steps": 2}
BRIEF |= {"eval.nfe": [1], "eval.count": 16, "reflow.rounds": 1}


class Autoencoder(nn.ConvTranspose2d):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(2, 3, 2, 2)

    def encode(self, pictures):
        return nn.functional.conv2d(pictures, self.weight, stride=2)


class Checkpointed(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.unused, self.flags = nn.Linear(2, 2), nn.Linear(2, 2), nn.Buffer(torch.ones(2, dtype=bool))

    def forward(self, t, x):
        return checkpoint(self.layer, x, use_reentrant=True) + t[:, None]


class Masking(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5))

    def forward(self, x, t, prior, valid):
        return (self.gain * x).sin() + prior


def saved(name, **arrays):
    workers.on_leader(lambda: np.savez(folder / name, **arrays))
    return str(folder / f"{name}.npz")


def finish(run, settings):
    dsrf.run_all(run, None, BRIEF | {"resources.micro_batch": 12 // workers.count()} | settings)
    assert set(run.ledger.arms("models")) >= {"base", "reflow-1", "distilled"}


def named_inputs_and_a_rare_class():
    arrays = {name: random.normal(size=(40, 2)) for name in ("x", "speed", "goal")}
    data = {"path": saved("named", labels=np.arange(40) // 38, **arrays), "given": "speed,goal"}
    finish(dsrf.Run(folder / "named", "cpu"), {"data": data, "train.conditional": True, "network.width": 20})


def latents():
    data = saved("images", images=random.integers(256, size=(40, 4, 4, 3), dtype=np.uint8), labels=np.arange(40) // 38)
    small = {"network.width": 4, "eval.features": "pixels", "autoencoder.path": "on_ranks:Autoencoder"}
    finish(dsrf.Run(folder / "latents", "cpu"), {"data.path": data, "train.conditional": True, **small})


def masks():
    given = saved("given", prior=np.ones((20, 2, 9)), valid=np.arange(9) <= np.arange(20)[:, None])
    run = dsrf.Run(folder / "masked", "cpu")
    dsrf.import_model(run, Masking(), shape="2,T", call="x,t,prior,valid", mask="valid", given=given)
    finish(run, {"refine": "none"})


def re_entrant_checkpointing_over_two_steps():
    dsrf.import_model(run := dsrf.Run(folder / "checkpointed", "cpu"), Checkpointed(), shape=(2,))
    finish(run, {"distill.steps": 2})


def ranks_of_which_one_has_bf16_stay_alike():
    class Same:
        __len__ = partial(int, 8)

        def take(self, indices, random, rows):
            return Batch(*torch.linspace(0, 1, 32).view(2, 8, 2)[:, rows], InputBatch())

    model = Model(ModelSpec(Mlp(width=32, depth=3), Points((0.0, 0.0), (1.0, 1.0))))
    has_bf16 = mock.Mock(return_value=workers.is_leader())
    with mock.patch("dsrf.training.trainer.has_bf16", has_bf16), mock.patch("dsrf.training.learner.has_bf16", has_bf16):
        trainer = FlowTrainer(model, Same(), FlowLoss(DistillSettings(batch_size=8, optimizer="muon", warmup=1)), 0)
        for step in range(3):
            trainer.advance(trainer.draw(step))
    for weights in workers.gather(trainer.state()):
        torch.testing.assert_close(weights, trainer.state(), rtol=0, atol=0)


if __name__ == "__main__":
    folder, random = Path(sys.argv[1]), np.random.default_rng(0)
    workers.join(torch.device("cpu"))
    mock.patch("dsrf.pipeline.reporting.write_report", lambda content, folder: folder).start()
    mock.patch("dsrf.api.importing.try_elsewhere").start()
    resnet = partial(timm.models.ResNet, timm.models.resnet.BasicBlock, (1,) * 4, 0, channels=(4,) * 4)
    timm.create_model = lambda *arguments, **keywords: resnet().eval()
    named_inputs_and_a_rare_class()
    latents()
    masks()
    re_entrant_checkpointing_over_two_steps()
    ranks_of_which_one_has_bf16_stay_alike()
    sys.stdout.write("passed\n")
