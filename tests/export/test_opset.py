import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest
import torch
from torch.nn.functional import pad

from dsrf.models.model import Model
from dsrf.models.networks import External
from dsrf.models.spaces import Array
from dsrf.models.spec import ModelSpec
from dsrf_export import Sampler, export_onnx
from dsrf_export.graph.opset import check_opset, unroll_circular_padding


@pytest.mark.parametrize("is_constant", [True, False])
@pytest.mark.parametrize("sides", [(1, 1, 1, 1), (0, 5, 0, 0), (2, -1, -1, 3), (0, 0, 0, 0)])
def test_circular_padding_becomes_slices_with_pytorchs_values(sides, is_constant):
    pads = np.array([0, 0, sides[2], sides[0], 0, 0, sides[3], sides[1]])
    file = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["": 18]> g (float[n, 2, 4, w] x, int64[8] pads) => (float[n, 2, ?, ?] y)'
        '{ y = Pad <mode = "wrap"> (x, pads) }'
    )
    if is_constant:
        file.graph.input.pop()
        file.graph.initializer.append(onnx.numpy_helper.from_array(pads, "pads"))
    with pytest.raises(ValueError, match="mode of Pad cannot be 'wrap'"):
        check_opset(file.SerializeToString())
    unroll_circular_padding(model := ir.from_proto(file))
    check_opset(graph := ir.to_proto(model).SerializeToString())
    x = torch.arange(120.0).view(3, 2, 4, 5)
    (y,) = onnxruntime.InferenceSession(graph).run(None, {"x": x.numpy()} | ({} if is_constant else {"pads": pads}))
    assert np.array_equal(y, pad(x, sides, "circular"))


class Periodic(torch.nn.Conv1d):
    def forward(self, t, x):
        return super().forward(x)


def test_a_periodic_network_exports_without_a_later_opsets_padding(tmp_path):
    network = External()
    module = network.adapt(Periodic(2, 2, 3, padding=1, padding_mode="circular"))
    model = Model(ModelSpec(network, Array.unscaled((2, 6))), module)
    path = export_onnx(model, tmp_path / "periodic.onnx", steps=2).path
    assert "Pad" not in {node.op_type for node in ir.load(path).graph.all_nodes()}
    np.testing.assert_allclose(Sampler(path).sample(4, seed=1), model.sample(4, seed=1, steps=2), atol=1e-5)
