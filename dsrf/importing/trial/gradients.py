"""Trials of the backward pass: for the input, as the search takes it, and for the weights, as training does."""

import torch
from torch import Tensor

from dsrf.importing.imported import Imported
from dsrf.importing.trial.probe import agree, probe
from dsrf.models.model import Model
from dsrf.models.weights import trainable_names
from dsrf.progress import note, warn

_NUDGES = (1e-2, 1e-3, 1e-4)  # A large one meets curvature, and a small one rounding.


def try_gradients(imported: Imported) -> Model:
    """The model of `imported`, adapted to activation checkpointing if that gives it more of its gradients."""
    model = imported.model()
    search, (trained, training) = _input_fault(model), _step(imported)
    if search or training or trained < len(trainable_names(model)):
        adapted = imported.read_with(checkpointed=True)
        adapted_search, (adapted_trained, adapted_training) = _input_fault(adapted.model()), _step(adapted)
        if (search and not adapted_search) or adapted_trained > trained:
            note("The network uses activation checkpointing. The search is faster with that turned off in its code.")
            model, search, training = adapted.model(), adapted_search, adapted_training
    if search:
        warn(f"gen-pairs cannot search with this network, nor diagnose it: {search}. Use --correction none.")
    if training:
        warn(f"reflow and distill cannot train this network: {training}. Fix that, or retrain a [student] instead.")
    return model


def _input_fault(model: Model) -> str | None:
    t, x, context = probe(model)
    direction = model.noise(1, range(len(x)))
    try:
        tracked = x.clone().requires_grad_()
        velocity = model(t, tracked, context)
        pulled = torch.zeros_like(x)
        for _ in range(2 if velocity.requires_grad else 0):  # The divergence takes several from one forward pass.
            (pulled,) = torch.autograd.grad(velocity, tracked, direction, retain_graph=True, materialize_grads=True)
    except Exception as error:
        return f"the gradient for its input raised {error!r}"
    if not pulled.isfinite().all():
        return "the gradient for its input is not finite"

    def matches(nudge: float) -> bool:
        ahead, behind = (model(t, x + sign * nudge * direction, context) for sign in (1, -1))
        slope = (ahead - behind) / (2 * nudge)
        gap = ((slope - pulled) * direction).flatten(1).sum(1)
        return bool(gap.norm() <= 0.05 * slope.norm() + 1e-6)

    if not any(map(matches, _NUDGES)):
        return "autograd misses part of how its output depends on its input, as after no_grad, detach or NumPy"
    return None


def _step(imported: Imported) -> tuple[int, str | None]:
    """How many weights get a gradient in one step of training, and what goes wrong in it."""
    trainee, model = imported.model().train(), imported.model()
    weights = [trainee.get_parameter(name).requires_grad_() for name in trainable_names(trainee)]
    rows = probe(model)
    try:
        velocity = trainee(*rows)
        if velocity.requires_grad:
            (velocity - rows.x).square().mean().backward()
        gradients: list[Tensor] = [weight.grad for weight in weights if weight.grad is not None]
        if not gradients:
            return 0, "its weights get no gradient, as under no_grad"
        if not all(gradient.isfinite().all() for gradient in gradients):
            return len(gradients), "the gradient of its weights is not finite"
        torch.optim.Adam(weights, lr=1e-2).step()
        # Training keeps its result in a model that has already been used, and a later command loads it afresh.
        with torch.no_grad():
            before, fresh = model(*rows), imported.model()
            for keeper in (model, fresh):
                keeper.load_state_dict(trainee.state_dict())
            after, wanted = model(*rows), fresh(*rows)
    except Exception as error:
        return 0, f"a step of training raised {error!r}"
    moved = any(gradient.any() for gradient in gradients)
    if after.isfinite().all() and (not agree(wanted, after) or (moved and torch.equal(before, after))):
        return len(gradients), "its output depends on a cache or on other state that is not in its state_dict"
    return len(gradients), None
