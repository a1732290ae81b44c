"""One network in training: its gradients across ranks, its optimizers and its EMA."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from dsrf import workers
from dsrf.devices import has_bf16, is_capturing
from dsrf.models.weights import copy_network, trainable_names
from dsrf.training.muon import Muon, hidden_matrices
from dsrf.training.precision import autocast_type
from dsrf.training.settings import TrainingSettings


class Learner:
    """Trains a copy of `average`, and keeps that copy's exponential moving average (EMA) in `average` itself.

    `mixed` says whether the precision "auto" may be a reduced one, and `bf16` whether it may be bfloat16 where the
    device has that. On CUDA, no method waits for the device.
    """

    def __init__(self, average: nn.Module, settings: TrainingSettings, mixed: bool = False, bf16: bool = True) -> None:
        self.average, self.settings = average.eval().requires_grad_(False), settings
        self.network = copy_network(average).train()
        self.device = next(average.parameters()).device
        names = trainable_names(average)
        self.weights: list[Tensor] = [self.network.get_parameter(name).requires_grad_(True) for name in names]
        self._ema_weights: list[Tensor] = [average.get_parameter(name) for name in names]
        self._bf16 = bf16 and has_bf16(self.device)
        self._autocast = autocast_type(settings.precision, self.device, mixed, self._bf16)
        self._scaler = torch.amp.GradScaler(self.device.type, enabled=self._autocast == torch.float16)
        self._fused = not any(weight.is_complex() for weight in self.weights)
        self._optimizers = self._make_optimizers()
        self._is_shared = False
        self._diverged = torch.zeros((), dtype=torch.bool, device=self.device)
        # A CUDA graph would freeze numbers, so there these two are tensors.
        self._lr: Any = torch.zeros((), device=self.device)
        self._ema_share: Any = torch.zeros((), device=self.device)

    @property
    def fits_cuda_graph(self) -> bool:
        """Whether `update` has no state or choice on the host, and waits for no other rank."""
        return self.device.type == "cuda" and self._fused and not (self._scaler.is_enabled() or self._is_shared)

    def share_gradients(self) -> None:
        """Start from the leader's weights, and from now on average the gradients over the ranks.

        That happens once in each update. DDP would do it during the passes, and so fail on ranks with different numbers
        of them, and on re-entrant checkpointing.
        """
        self._is_shared = workers.count() > 1
        for network in (self.network, self.average) if self._is_shared else ():
            workers.copy_from_leader([*network.parameters(), *network.buffers()])
        self.network.zero_grad()

    def call(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """`function(network, *arguments)`, in the stage's precision."""
        with torch.autocast(self.device.type, self._autocast, enabled=self._autocast is not None):
            return function(self.network, *arguments)

    def backward(self, loss: Tensor) -> None:
        self._scaler.scale(loss).backward()

    def schedule(self, step: int) -> None:
        """Set the learning rate and the EMA's decay for `step`."""
        lr, ema_share = self.settings.learning_rate(step), 1 - self.settings.ema_decay(step)
        if not self.fits_cuda_graph:
            self._lr, self._ema_share = lr, ema_share
        elif not is_capturing(self.device):
            self._lr.fill_(lr)
            self._ema_share.fill_(ema_share)

    @torch.no_grad()
    def update(self, step: int, loss: Tensor) -> Tensor:
        """Use up the gradients. Returns `loss`, or NaN once a gradient was not finite: then no weight moves."""
        self.schedule(step)
        if self._is_shared:
            workers.average_gradients(self.weights)
        for optimizer in self._optimizers.values():
            self._scaler.unscale_(optimizer)
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        norm = torch.stack(torch._foreach_norm(gradients)).norm()
        # The scaler expects fp16 gradients to overflow now and then, and only skips those steps.
        self._diverged |= ~(loss if self._scaler.is_enabled() else norm).isfinite()
        skip = self._diverged | ~norm.isfinite()
        # Fused Adam on MPS accepts `found_inf`, and ignores it.
        host_decides = self.device.type in ("cpu", "mps") or not self._fused
        if not (host_decides and skip):
            self._clip(gradients, norm)
            for optimizer in self._optimizers.values():
                optimizer.param_groups[0] |= {"lr": self._lr, "capturable": is_capturing(self.device)}
                optimizer.found_inf = None if host_decides else skip.float()  # type: ignore[attr-defined]
                optimizer.step()
            self._update_ema()
        self._scaler.update()
        self.network.zero_grad()
        return loss.masked_fill(self._diverged, torch.nan)

    def state(self) -> dict[str, Tensor]:
        tensors = {f"raw.{name}": tensor for name, tensor in self.network.state_dict().items()}
        tensors |= {f"ema.{name}": tensor for name, tensor in self.average.state_dict().items()}
        for kind, optimizer in self._optimizers.items():
            for index, weight in enumerate(self.network.parameters()):
                tensors |= {f"{kind}.{index}.{name}": value for name, value in optimizer.state.get(weight, {}).items()}
        return tensors | {f"scaler.{name}": torch.tensor(value) for name, value in self._scaler.state_dict().items()}

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.network.load_state_dict(under("raw.", tensors))
        self.average.load_state_dict(under("ema.", tensors))
        indices: dict[Tensor, int] = {weight: index for index, weight in enumerate(self.network.parameters())}
        for kind, optimizer in self._optimizers.items():
            moments = {
                # Fused Adam walks raw memory, so a moment needs the strides of its weight.
                place: {
                    name: torch.empty_like(weight).copy_(tensor) if name != "step" else tensor.clone()
                    for name, tensor in stored.items()
                }
                for place, weight in enumerate(optimizer.param_groups[0]["params"])
                if (stored := under(f"{kind}.{indices[weight]}.", tensors))
            }
            optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
        if scaler := under("scaler.", tensors):
            self._scaler.load_state_dict({name: value.item() for name, value in scaler.items()})

    def _make_optimizers(self) -> dict[str, torch.optim.Optimizer]:
        hidden = hidden_matrices(self.network) if self.settings.optimizer == "muon" else set()
        optimizers: dict[str, torch.optim.Optimizer] = {}
        if others := [weight for weight in self.weights if weight not in hidden]:
            optimizers["adam"] = torch.optim.Adam(others, self.settings.lr, self.settings.betas, fused=self._fused)
        if matrices := [weight for weight in self.weights if weight in hidden]:
            optimizers["muon"] = Muon(matrices, self.settings, self._bf16)
        return optimizers

    def _update_ema(self) -> None:
        if isinstance(self._ema_share, Tensor):  # The fused lerp takes only a number.
            changes = torch._foreach_sub(self.weights, self._ema_weights)
            torch._foreach_mul_(changes, self._ema_share)
            torch._foreach_add_(self._ema_weights, changes)
        else:
            torch._foreach_lerp_(self._ema_weights, self.weights, self._ema_share)
        for name, buffer in self.network.named_buffers():  # By name, since a forward pass may replace one.
            self.average.get_buffer(name).copy_(buffer)

    def _clip(self, gradients: list[Tensor], norm: Tensor) -> None:
        if not (clip := self.settings.clip):
            return
        if self.device.type != "cpu":
            torch._foreach_mul_(gradients, (clip / norm).clamp(max=1))
        elif norm > clip:
            torch._foreach_mul_(gradients, clip / norm.item())


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
