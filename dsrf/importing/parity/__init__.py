"""The parity check: an imported model must give the samples that its owner's sampler gives."""

import torch

from dsrf.devices import without_tf32
from dsrf.importing.parity.distribution import compare_distributions
from dsrf.importing.parity.owners import OwnSamples, from_file, from_function
from dsrf.importing.parity.same_noise import compare_samples
from dsrf.importing.parity.scheduler import from_scheduler
from dsrf.models.model import Model

__all__ = ["OwnSamples", "check_parity", "from_file", "from_function", "from_scheduler"]


def check_parity(model: Model, own: OwnSamples, device: torch.device) -> None:
    """Say how far the model's samples on `device` are from its owner's, and refuse the import if that is too far."""
    home = model.device
    try:
        with without_tf32():
            (compare_distributions if own.noise is None else compare_samples)(model.to(device), own)
    finally:
        model.to(home)
