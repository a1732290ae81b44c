"""The settings of training."""

import math
from typing import Annotated, Literal

from pydantic import Field

from dsrf.settings import Count, Fraction, NonNegative, Positive, Record, added, per_input, settings, to_record

_DROPOUT = 0.1


@settings
class TrainingSettings:
    iters: Count = 50_000
    """Optimizer steps."""
    batch_size: Count = 128
    """Rows in a step, over all workers together."""
    lr: Positive = 2e-4
    """The peak learning rate."""
    warmup: Annotated[int, Field(ge=0)] = 0
    """Steps over which the learning rate rises from 0."""
    schedule: Literal["constant", "cosine"] = "constant"
    """The learning rate after warm-up. Only a constant one lets a larger `iters` extend finished work."""
    clip: Positive | None = 1.0
    """The largest gradient norm."""
    ema: Annotated[float, Field(ge=0, lt=1)] = 0.9999
    """The decay of the weights' EMA, which is the model that is kept. It warms up as (1 + n) / (10 + n)."""
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """Mixed precision. "auto" uses it for images, arrays and tables, where the hardware has it."""
    snapshot_every: Count | None = None
    """Steps between snapshots, which are model files of unfinished training."""
    snapshots_kept: Count = 10
    """How many of the newest snapshots stay."""
    optimizer: Literal["adam", "muon"] = added("adam")
    """Adam, or Muon on the hidden layers' weights and Adam on the rest. Muon needs far fewer steps."""
    muon_iterations: Count = added(5)
    """Muon's Newton-Schulz iterations. Fewer suit a small network on a CPU, where five take half of a step."""
    muon_block: Count | None = added(None)
    """Muon orthogonalises a matrix in equal blocks of at most this many rows, since its cost grows with their count."""
    weight_decay: NonNegative = added(0.0)
    """Decoupled, as in AdamW, on the matrices that Muon trains. It keeps a long training from overfitting."""

    def identity(self) -> Record:
        """The settings that decide this stage's weights."""
        others = ("snapshot_every", "snapshots_kept", "rounds", "weights")
        return {key: value for key, value in to_record(self).items() if key not in others}

    def learning_rate(self, step: int) -> float:
        rise = min(1.0, (step + 1) / self.warmup) if self.warmup else 1.0
        fall = (1 + math.cos(math.pi * step / self.iters)) / 2 if self.schedule == "cosine" else 1.0
        return self.lr * rise * fall

    @property
    def betas(self) -> tuple[float, float]:
        """Adam's. The first is also Muon's momentum."""
        return 0.9, 0.999

    def ema_decay(self, step: int) -> float:
        return min(self.ema, (1 + step) / (10 + step))


@settings
class FlowSettings(TrainingSettings):
    """The settings of the stages that regress on a coupling."""

    loss: Literal["l2", "huber", "l1"] = "l2"
    """The squared error; the pseudo-Huber loss of each row's error norm; or each value's smoothed absolute error.

    The last suits pairs whose values differ in their spread, as those near and far from an observed value do.
    """


@settings
class BaseSettings(FlowSettings):
    coupling: Literal["independent", "ot"] = "independent"
    """How noise meets data: at random, or by optimal transport within each minibatch."""
    flip: bool = False
    """Mirror half of the images left to right."""
    conditional: bool = False
    """Condition on the dataset's class labels."""
    label_dropout: Annotated[float | dict[str, float], per_input(Fraction)] = _DROPOUT
    """The share of rows in which each input is hidden, which guidance needs. `label_dropout.NAME` sets one input's."""
    times: Literal["uniform", "logit-normal"] = added("uniform")
    """The distribution of t. The logit-normal one dwells on the middle, where the velocity is hardest to learn."""
    validation: Annotated[float, Field(ge=0, le=0.5)] = added(0.0)
    """The share of the training rows that are set aside to pick the step whose weights are kept: early stopping."""
    noises: Count = added(1)
    """The noises and times that each row meets in a step. They share one pass of its encoder, such as a camera's."""
    displacement: Fraction = added(0.0)
    """For a policy: move the observed state by up to about this share of its range, and teach the way back."""

    def dropout_of(self, name: str) -> float:
        return self.label_dropout.get(name, _DROPOUT) if isinstance(self.label_dropout, dict) else self.label_dropout


@settings
class ReflowSettings(FlowSettings):
    rounds: Annotated[int, Field(ge=0)] = 1
    """Rounds of reflow in `dsrf run`: the paper's k. With 0, distillation fits the base model's own pairs."""
    times: Literal["uniform", "u-shaped"] = "uniform"
    """The distribution of t. The U-shaped one dwells on both ends, where a reflowed model errs most."""


@settings
class DistillSettings(FlowSettings):
    steps: Count = 1
    """The Euler steps that the distilled model samples in."""
    perceptual: str | None = None
    """A feature network, named as in `eval.features`, whose distance joins the loss. Scores must use another."""
    perceptual_size: Count | None = None
    """The side that images are resized to for that network."""
    perceptual_weight: NonNegative = 1.0
    """The weight of that distance."""


@settings
class RefineSettings(TrainingSettings):
    iters: Count = 1000
    batch_size: Annotated[int, Field(ge=2)] = 512
    lr: Positive = 1e-3
    warmup: Annotated[int, Field(ge=0)] = 20
    schedule: Literal["constant", "cosine"] = "cosine"
    ema: Annotated[float, Field(ge=0, lt=1)] = 0.99
    optimizer: Literal["adam", "muon"] = "muon"
    reference_count: Annotated[int, Field(ge=2)] = 100_000
    """At most this many rows, picked at random, are matched."""
    adversarial: NonNegative = 0.0
    """The weight of an adversarial term beside the matching. Alone, it may drop whole modes."""
    weights: str | None = None
    """For images: a local file with the weights of timm's resnet50.a1_in1k, in place of a download."""
    statistics: Literal["means", "moments"] = added("means")
    """For images: the means of the ResNet's channels; or their means and stds, from fewer of its blocks."""
    momentum: Annotated[float, Field(ge=0, lt=1)] = added(0.9)
    """The optimizer's. The loss moves with the samples, so old gradients soon mislead."""
    decoder: Literal["full", "linear"] = added("full")
    """For latents: the autoencoder's own decoder, or a far cheaper linear fit of it that draws small pictures."""

    @property
    def betas(self) -> tuple[float, float]:
        return self.momentum, 0.99


@settings
class Resources:
    """Settings that change how work is done and kept, and never its result beyond rounding."""

    save_seconds: NonNegative = 60
    """The time between checkpoints, and between shards of pairs."""
    micro_batch: Count | None = None
    """The most rows in one pass of training; gradients accumulate. By default as many as fit in memory."""
