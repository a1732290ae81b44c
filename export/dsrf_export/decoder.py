"""A space's `decode` as the ONNX graph from `STATE` to an export's outputs."""

import onnx
import onnx_ir as ir
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass
from torch import Tensor, nn

from dsrf.models.spaces import Space
from dsrf_export.tracing import BATCH, OPSET, silence

STATE = "decoder.state"


class _Decoder(nn.Module):
    def __init__(self, space: Space) -> None:
        super().__init__()
        self._space = space

    def forward(self, states: Tensor) -> dict[str, Tensor]:
        return self._space.outputs(self._space.decode(states))


def trace_decoder(space: Space) -> onnx.GraphProto:
    """Every name but the outputs' starts with "decoder.", so that the graph can follow a network's."""
    decoder, example = _Decoder(space).eval(), torch.zeros(3, *space.shape)
    names = list(decoder(example))
    with silence():
        program = torch.export.export(decoder, (example,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}], strict=False)
        exported = torch.onnx.export(
            program, input_names=["state"], output_names=names, opset_version=OPSET, verbose=False
        )
    assert exported is not None
    ClearMetadataAndDocStringPass()(exported.model)  # Each node carries a stack trace, with local paths.
    graph = exported.model.graph
    for output in graph.outputs:
        assert output.shape is not None
        output.shape = ir.Shape([BATCH, *output.shape[1:]])
        output.metadata_props.clear()
    return onnx.compose.add_prefix_graph(ir.to_proto(graph), "decoder.", rename_outputs=False)
