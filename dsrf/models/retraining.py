"""The model that a stage of retraining starts from."""

import dataclasses

import torch

from dsrf.models.model import Model
from dsrf.models.networks import Diffusers, External, Lerobot, PolicyNet
from dsrf.models.networks.adapter import Adapter
from dsrf.models.weights import copy_network


def for_retraining(model: Model) -> Model:
    """A copy of `model` to train further. Its spec, not `model`'s, describes the weights that come of it.

    A diffusion model keeps its weights, but is read in a way that suits training, and so gives another velocity near
    the ends of time. The owner's guidance is dropped, since the pairs hold it. A policy loses its regularisation.
    """
    copy, settings = Model(model.spec, copy_network(model.network)).eval(), model.spec.network
    if isinstance(settings, PolicyNet):
        with torch.random.fork_rng(devices=[]):
            plain = Model(dataclasses.replace(model.spec, network=settings.for_retraining()))
        plain.load_state_dict(model.state_dict())
        return plain.to(model.device).eval()
    if not isinstance(settings, External | Diffusers | Lerobot) or not isinstance(copy.network, Adapter):
        return copy
    network = copy.network.guided(1.0)
    if isinstance(settings, External | Diffusers) and settings.conventions:
        settings = dataclasses.replace(settings, conventions=network.conventions)
    if settings.diffusion:
        settings = dataclasses.replace(settings, diffusion=(diffusion := settings.diffusion.for_retraining()))
        network = network.read_as(diffusion)
    return Model(dataclasses.replace(model.spec, network=settings), network).eval()
