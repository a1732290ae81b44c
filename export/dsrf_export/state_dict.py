"""Handing retrained weights back to the code that they came from."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.importing.owner_keys import OwnerKeys
from dsrf.models.model import Model
from dsrf.models.networks.adapter import Adapter
from dsrf.models.spaces import Masked
from dsrf.pipeline.run_folder import Run
from dsrf.progress import note
from dsrf.store.atomic import explained_write, write_bytes


@dataclass(frozen=True)
class OwnerStep:
    """`x = keep * x + gain * network(scale * x, time)`, with the network's other arguments as they always were."""

    time: float
    scale: float
    keep: float
    gain: float


@dataclass(frozen=True)
class StateDictReport:
    path: Path
    temperature: float
    """`x` starts as standard normal noise times this."""
    steps: tuple[OwnerStep, ...]
    """They turn that into a sample. A model that has not been retrained has none, and samples as it did."""
    usage: str
    """The same in words."""


def export_state_dict(run: Run, out: str | Path, model: str | Path | None = None) -> StateDictReport:
    """Write the weights of an imported run's model, by default its newest, under the keys that they came in with.

    A path that ends in .safetensors gets that format, and any other that of `torch.save`.
    """
    out, flow = Path(out), run.load(model).cpu()
    network = _owners_network(flow)
    state = {name: tensor.detach().clone() for name, tensor in network.inner.state_dict().items()}
    keys = OwnerKeys.load(run.owner_keys_path, flow.spec.lineage[0])
    if keys is None and "checkpoint" in flow.spec.lineage[0]:
        note("The keys are the network's own. Repeat the import in this run to have its checkpoint's, if they differ.")
    content = _serialised(keys.filled(state) if keys else state, out)
    with explained_write(out):
        if out.is_dir():
            raise InputError(f"{out} is a folder. Give --state-dict the name of a file, such as {out / 'one-step.pt'}.")
        if out.exists() and not run.overwrite and out.read_bytes() != content:
            raise InputError(f"{out} exists already. Give --state-dict another file, or pass --overwrite.")
    write_bytes(out, content)
    count = flow.step_count(None) if len(flow.spec.lineage) > 1 else 0
    steps = tuple(_step(network, at, count) for at in range(count))
    return StateDictReport(out, flow.spec.temperature, steps, _usage(flow, steps))


def _owners_network(model: Model) -> Adapter:
    if isinstance(model.network, Adapter):
        return model.network
    if not model.spec.is_imported:
        cause = "This model was trained by dsrf, so no other code has its network. Use its ONNX export"
    elif model.spec.is_student:
        cause = "This model is a student of another architecture. Use its ONNX export, or run with --set student=none"
    else:
        cause = "dsrf rebuilt this layout's network under names of its own. Import the checkpoint with --factory"
    raise InputError(f"--state-dict writes an imported network's weights under their own keys. {cause}.")


def _serialised(content: Any, out: Path) -> bytes:
    if out.suffix.lower() != ".safetensors":
        torch.save(content, buffer := io.BytesIO())
        return buffer.getvalue()
    if not isinstance(content, dict) or not all(isinstance(value, Tensor) for value in content.values()):
        raise InputError(f"The checkpoint's dictionaries are nested, which {out.name} cannot hold. Name a .pt file.")
    copies = {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in content.items()}
    return safetensors.torch.save(copies, {"format": "pt"})


def _step(network: Adapter, at: int, count: int) -> OwnerStep:
    """A velocity is linear in the state and in the prediction, so two calls with a stand-in show its factors."""
    asked: list[float] = []

    def velocity(x: float, prediction: float) -> float:
        def predict(time: Tensor, state: Tensor) -> Tensor:
            asked[:] = time.item(), state.item()
            return torch.full_like(state, prediction)

        return network.velocity(predict, torch.tensor([at / count]), torch.tensor([[x]])).item()

    gain, keep = velocity(0.0, 1.0) / count, 1 + velocity(1.0, 0.0) / count
    return OwnerStep(asked[0], asked[1], keep, gain)


def _usage(model: Model, steps: tuple[OwnerStep, ...]) -> str:
    if not steps:
        return "These weights have not been retrained, so sample them as before."

    def times(factor: float, text: str) -> str:
        return text if abs(factor - 1) < 1e-6 else f"{factor:.7g} * {text}"

    space, diffusion = model.spec.space, getattr(model.spec.network, "diffusion", None)
    kind = "an int64" if diffusion and diffusion.whole_steps else "a float32"
    lines = [
        f"Call the network with no guidance, its inputs as before, and its time as {kind} tensor of shape (batch,):"
    ]
    masks = []
    if isinstance(space, Masked):
        masks += [f"{space.padding_mask[0]} is 0"] if space.padding_mask else []
        masks += [f"{space.observed[0]} is 1"] if space.observed else []
    zeroing = [f"  x[where {' or '.join(masks)}] = 0"] if masks else []
    lines.append(f"  x = {times(model.spec.temperature, 'randn(...)')}")
    for step in steps:
        prediction = times(abs(step.gain), f"prediction(state {times(step.scale, 'x')}, time {step.time:.7g})")
        lines += [*zeroing, f"  x = {times(step.keep, 'x')} {'-' if step.gain < 0 else '+'} {prediction}"]
    if limits := getattr(space, "limits", None):
        lines.append(f"  x = x.clamp({limits[0]:g}, {limits[1]:g})")
    lines += zeroing
    if isinstance(space, Masked) and space.observed:
        lines.append(f"  x[where {space.observed[0]} is 1] = {space.known}")
    return "\n".join(lines)
