"""The model that a stage of retraining starts from."""

from dsrf.models.model import Model
from dsrf.models.weights import copy_network


def for_retraining(model: Model) -> Model:
    """A copy of `model` to train further. Its spec, not `model`'s, describes the weights that come of it."""
    return Model(model.spec, copy_network(model.network)).eval()
