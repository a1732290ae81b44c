"""A space's `decode` as the ONNX graph from `STATE`, and perhaps `CONDITION`, to an export's outputs."""

import onnx
import onnx_ir as ir
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass
from torch import Tensor, nn

from dsrf.models.model import Model
from dsrf.models.spaces import Space
from dsrf.schema.conditions import as_input
from dsrf_export.graph.tracing import BATCH, OPSET, silence

STATE, CONDITION = "decoder.state", "decoder.condition"


class _Decoder(nn.Module):
    def __init__(self, space: Space) -> None:
        super().__init__()
        self._space = space

    def forward(self, states: Tensor, condition: Tensor | None = None) -> dict[str, Tensor]:
        return self._space.outputs(self._space.decode_given(states, condition))


def trace_decoder(model: Model) -> onnx.GraphProto:
    """Every name but the outputs' starts with "decoder.", so that the graph can follow a network's."""
    decoder, example = _Decoder(model.spec.space).eval(), {"state": torch.zeros(3, *model.shape)}
    if getattr(model.spec.space, "given", ()) and (conditions := model.conditions(range(3))) is not None:
        example["condition"] = torch.from_numpy(as_input(conditions))
    names, batch = list(decoder(*example.values())), [{0: torch.export.Dim.DYNAMIC}] * len(example)
    with silence():
        program = torch.export.export(decoder, tuple(example.values()), dynamic_shapes=batch, strict=False)
        exported = torch.onnx.export(
            program, input_names=list(example), output_names=names, opset_version=OPSET, verbose=False
        )
    assert exported is not None
    ClearMetadataAndDocStringPass()(exported.model)  # Each node carries a stack trace, with local paths.
    graph = exported.model.graph
    for output in graph.outputs:
        assert output.shape is not None
        output.shape = ir.Shape([BATCH, *output.shape[1:]])
        output.metadata_props.clear()
    return onnx.compose.add_prefix_graph(ir.to_proto(graph), "decoder.", rename_outputs=False)
