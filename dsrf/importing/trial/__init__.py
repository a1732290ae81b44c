"""Trying an imported network as the stages will use it, so that a fault shows now and not in the middle of a run.

What can be fixed exactly is fixed. What would make samples wrong is refused. What would stop only some stages is a
warning that names them.
"""

import warnings

import torch
from torch import nn

from dsrf.importing.imported import Imported
from dsrf.importing.trial import calls, gradients, lengths, state
from dsrf.models.model import Model
from dsrf.models.networks import External


def try_out(imported: Imported, original: nn.Module) -> Model:
    """The model of `imported`, once it has passed the quick trials. `original` is the module that it came from."""
    with warnings.catch_warnings(action="ignore"), torch.inference_mode(False), torch.no_grad():
        imported = calls.adapt_to_whole_steps(imported)
        model = imported.model()
        calls.try_calls(model)
        if not isinstance(model.spec.network, External):  # Any other network's code is known.
            return model
        state.try_state(model, original)
        calls.try_rows(model)
        imported = lengths.find_multiples(imported)
        lengths.try_padding(imported.model())
        with torch.enable_grad():
            return gradients.try_gradients(imported)
