"""A model's network as the ONNX program `velocity(t, x[, label or condition])`."""

import contextlib
import io
import logging
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from dsrf.errors import InputError
from dsrf.models.model import Model, ModelSpec
from dsrf.models.weights import copy_network
from dsrf.schema.conditions import as_input

# Group normalisation changes its form at opset 21, and older runtimes lack that kernel.
OPSET = 18


class _Velocity(nn.Module):
    """One signature for every network. It also serves a distilled model, whose own `forward` refuses."""

    def __init__(self, network: nn.Module, spec: ModelSpec) -> None:
        super().__init__()
        self.network, self.spec = network, spec

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        return self.network(t, x, self.spec.as_labels(label) if label is not None and self.spec.condition else label)


def to_onnx(model: Model) -> torch.onnx.ONNXProgram:
    """`model` is on the CPU and in evaluation mode. Each input's first axis may have any size."""
    rows = 3  # An example of one row would fix the batch axis.
    example = {"t": torch.full((rows,), 0.5), "x": torch.zeros(rows, *model.shape)}
    if model.spec.classes:
        example["label"] = torch.zeros(rows, dtype=torch.int64)
    if (conditions := model.conditions(range(rows))) is not None:
        example["condition"] = torch.from_numpy(as_input(conditions))
    try:
        with silence():
            program = _capture(model, tuple(example.values()))
            exported = torch.onnx.export(
                program, input_names=list(example), output_names=["velocity"], opset_version=OPSET, verbose=False
            )
    except Exception as error:  # An imported network may raise anything.
        raise InputError(
            f"PyTorch cannot export this network: {_root_cause(error)} Its forward pass must take any batch size "
            "(x.shape[0], not len(x)), must not branch on a tensor's values, and must use operators that ONNX has."
        ) from error
    assert exported is not None
    return exported


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Hold back what PyTorch's and onnxruntime's tools print, log and warn about their own workings."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        sink = io.StringIO()
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
        ):
            yield
    finally:
        logging.disable(level)


def _capture(model: Model, example: tuple[Tensor, ...]) -> torch.export.ExportedProgram:
    def capture(strict: bool) -> torch.export.ExportedProgram:
        # A copy, since a network that caches would be left holding the tracer's fake tensors.
        module, batch = _Velocity(copy_network(model.network), model.spec).eval(), {0: torch.export.Dim.DYNAMIC}
        with torch.no_grad():
            return torch.export.export(module, example, dynamic_shapes=[batch] * len(example), strict=strict)

    try:
        return capture(strict=False)
    except Exception:
        # Running the code turns len(x) into a fixed number. Reading it, which is slower and fussier, does not.
        with contextlib.suppress(Exception):
            return capture(strict=True)
        raise


def _root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    first_line = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    libraries = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f", at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
    return f"{first_line}{place}."
