"""Checks of the inputs inside the graph, for a host that feeds the file directly.

Without them a negative label would count from the last class, and int8, a clip or an argmax would make plausible
numbers of a NaN.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto
from onnx.helper import make_node
from onnx.numpy_helper import from_array

from dsrf.schema.inputs import LABEL, InputSchema

_LARGEST = np.finfo(np.float32).max
_FLOAT_OUTPUT = ([TensorProto.FLOAT], [TensorProto.DOUBLE])  # A table has two, and its NaN is a missing value.


def guard_inputs(graph: onnx.GraphProto, inputs: Sequence[InputSchema]) -> None:
    """A wrong class or cell fails the call. So does NaN or an infinity, unless its row of the output can be NaN."""
    guard = _Guard(graph)
    carries_nan = [output.type.tensor_type.elem_type for output in graph.output] in _FLOAT_OUTPUT
    for one in inputs:
        if one.name == LABEL and one.space["name"] == "classes":
            last = len(one.space["names"]) - (one.absence == "never")
            guard.fail(guard.outside(one.name, np.int64(0), np.int64(last)), f"The label must be from 0 to {last}")
        elif one.columns:  # Here a NaN is a missing value.
            spans = [(0, len(each.levels) - 1) if each.has_levels else (-_LARGEST, _LARGEST) for each in one.columns]
            wrong = guard.outside(one.name, *np.array(spans, np.float32).T)
            guard.fail(wrong, f"The input {one.name} holds an infinity, or a level that is not in its column")
        elif one.dtype in ("float32", "float64") and not one.space.get("masked_by"):
            wrong = guard.add("Not", guard.add("LessOrEqual", guard.add("Abs", one.name), np.finfo(one.dtype).max))
            if carries_nan:
                guard.blank(wrong, len(one.shape))
            else:
                guard.fail(wrong, f"The input {one.name} holds NaN or an infinity")


class _Guard:
    """Adds nodes to the end of a graph."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self._graph = graph

    def add(self, operator: str, *inputs: str | np.ndarray | np.generic, **attributes: Any) -> str:
        names = [
            one if isinstance(one, str) else self.add("Constant", value=from_array(np.asarray(one))) for one in inputs
        ]
        self._graph.node.append(make_node(operator, names, [output := f"guard.{len(self._graph.node)}"], **attributes))
        return output

    def outside(self, name: str, low: np.ndarray | np.generic, high: np.ndarray | np.generic) -> str:
        return self.add("Or", self.add("Less", name, low), self.add("Greater", name, high))

    def fail(self, wrong: str, message: str) -> None:
        """ONNX has no assertion. A Reshape to too many values fails on every device, and the error gives its name."""
        count = self.add("ReduceSum", self.add("Cast", wrong, to=TensorProto.FLOAT), keepdims=0)
        count = self.add("Cast", count, to=TensorProto.INT64)
        for output in self._graph.output:
            unchecked = self._taken(output.name)
            shape = self.add("Add", self.add("Shape", unchecked), count)
            self._graph.node.append(
                make_node("Reshape", [unchecked, shape], [output.name], f"{message} ({output.name})")
            )

    def blank(self, wrong: str, row_rank: int) -> None:
        (output,) = self._graph.output
        counts = self.add("Cast", wrong, to=TensorProto.FLOAT)
        if row_rank:
            counts = self.add("ReduceSum", counts, np.arange(1, 1 + row_rank), keepdims=0)
        rows = self.add("Greater", counts, np.float32(0))
        rows = self.add("Unsqueeze", rows, np.arange(1, len(output.type.tensor_type.shape.dim)))
        nan = self.add("Cast", np.float32("nan"), to=output.type.tensor_type.elem_type)
        unchecked = self._taken(output.name)
        self._graph.node.append(make_node("Where", [rows, nan, unchecked], [output.name]))

    def _taken(self, output: str) -> str:
        """Give the value that has an output's name another, and return that."""
        name = f"guard.{len(self._graph.node)}.{output}"
        for names in (names for node in self._graph.node for names in (node.input, node.output) if output in names):
            names[:] = [name if one == output else one for one in names]
        return name
