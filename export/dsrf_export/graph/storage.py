"""Graphs whose weights pass protobuf's limit of 2 GiB, and so lie in files of their own as ONNX's external data."""

import itertools
from pathlib import Path

import onnx
import onnx_ir as ir

LARGEST_FILE = 2**31 - 2**24  # Protobuf's limit, less room for the nodes.

_SMALL_BYTES = 1024  # Shapes and the like stay in the graph, where shape inference needs them.


class Storage:
    """Converts graphs between their forms. With a `folder`, the protobuf form only refers to weights in there."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self._numbers = folder, itertools.count()

    def to_proto(self, model: ir.Model) -> onnx.ModelProto:
        if self.folder:
            ir.external_data.unload_from_model(
                model, self.folder, self.name(".data"), size_threshold_bytes=_SMALL_BYTES
            )
        return ir.to_proto(model)

    def to_ir(self, proto: onnx.ModelProto) -> ir.Model:
        model = ir.from_proto(proto)
        if self.folder:
            ir.external_data.set_base_dir(model.graph, self.folder)
        return model

    def runnable(self, proto: onnx.ModelProto) -> Path | bytes:
        """What onnxruntime can load."""
        if self.folder is None:
            return proto.SerializeToString()
        (path := self.folder / self.name(".onnx")).write_bytes(proto.SerializeToString())
        return path

    def write(self, proto: onnx.ModelProto, path: Path, data_name: str) -> None:
        """Write one file if the weights fit in it, and otherwise `data_name` beside it too."""
        if self.folder is None:
            path.write_bytes(proto.SerializeToString())
            return
        model = self.to_ir(proto)
        weights = (value.const_value for graph in model.graphs() for value in graph.initializers.values())
        if sum(tensor.nbytes for tensor in weights if tensor) > LARGEST_FILE:
            ir.save(model, path, "protobuf", data_name, _SMALL_BYTES)
        else:
            ir.save(ir.external_data.load_to_model(model), path, "protobuf")

    def name(self, suffix: str) -> str:
        return f"part-{next(self._numbers)}{suffix}"
