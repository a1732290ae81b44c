"""A small decoder of Matcha-TTS's own class. The folder of shivammehta25/Matcha-TTS must be on PYTHONPATH."""

import sys
from types import SimpleNamespace
from unittest.mock import Mock

from torch import nn

sys.modules.setdefault("matcha.utils", Mock())  # Its logging needs Lightning and Hydra, and the decoder needs neither.
sys.modules.setdefault("matcha.utils.pylogger", Mock())
from matcha.models.components.flow_matching import CFM  # noqa: E402

BANDS, SPEAKERS = 32, 6


def flow() -> CFM:
    """Matcha's sampler and loss, around the decoder."""
    sizes = {"channels": (64, 64), "attention_head_dim": 32, "num_heads": 2, "num_mid_blocks": 1}
    decoder = sizes | {"act_fn": "snakebeta"}
    return CFM(2 * BANDS, BANDS, SimpleNamespace(solver="euler"), decoder, n_spks=SPEAKERS, spk_emb_dim=SPEAKERS)


def build() -> nn.Module:
    return flow().estimator
