"""CSDI's network as dsrf calls it. The folder of ermongroup/CSDI must be on PYTHONPATH."""

import sys
from pathlib import Path
from unittest.mock import Mock

import torch
import yaml
from torch import Tensor

sys.modules.setdefault("linear_attention_transformer", Mock())  # CSDI imports it, and this model does not use it.
import main_model  # noqa: E402

CONFIG = Path(main_model.__file__).with_name("config") / "base.yaml"


class Imputer(main_model.CSDI_Physio):
    def __init__(self) -> None:
        super().__init__(yaml.safe_load(CONFIG.read_text()), "cpu")

    def forward(self, x: Tensor, step: Tensor, values: Tensor, seen: Tensor) -> Tensor:
        self.device = x.device
        hours = torch.arange(x.shape[2], device=x.device, dtype=x.dtype).expand(x.shape[0], -1)
        return self.diffmodel(self.set_input_to_diffmodel(x, values, seen), self.get_side_info(hours, seen), step)
