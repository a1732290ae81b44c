"""A generator's three parts as graphs, in fp32 or reduced, and the one graph that they make together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import onnx
import onnx_ir as ir
import torch

from dsrf.models.model import Model
from dsrf.models.spaces import Latents
from dsrf.models.tracing import context_feeds, trace_decoder, trace_encoder, trace_velocity
from dsrf.schema.feeds import Feed
from dsrf_export.graph.drawing import with_noise_inside
from dsrf_export.graph.editing import cleaned, finished, scoped
from dsrf_export.graph.folding import fold_time
from dsrf_export.graph.fusing import fold_affines_into_convolutions, fuse_channel_affines
from dsrf_export.graph.guarding import guard_inputs
from dsrf_export.graph.joining import sampler_graph, velocity_graph
from dsrf_export.graph.opset import unroll_circular_padding
from dsrf_export.graph.precision import has_inner_layers, to_fp16, to_int8
from dsrf_export.graph.storage import Storage
from dsrf_export.serve.metadata import KEY, Metadata
from dsrf_export.serve.runtime import Feeds
from dsrf_export.serve.sampler import default_batch_size

TRIAL_STEPS = 8  # A velocity export has no steps of its own to be calibrated and scored with.

_IR_VERSION = 8  # The oldest that holds the opset; a runtime refuses any that is newer than itself.
_CALIBRATION_BATCHES = 4
_FIRST_CALIBRATION_ROW = 2**16


@dataclass(frozen=True)
class Parts:
    encoder: onnx.ModelProto
    network: onnx.ModelProto
    decoder: onnx.ModelProto
    storage: Storage

    @classmethod
    def of(cls, model: Model, steps: int | None, storage: Storage) -> "Parts":
        network = _in_opset(trace_velocity(model, steps))
        if steps == 1:
            fold_time(network, storage, (model.spec.own_lengths, model.spec.other_lengths))
        fold_affines_into_convolutions(network)
        fuse_channel_affines(network)
        encoder = storage.to_proto(_in_opset(trace_encoder(model))) if model.spec.schemas else onnx.ModelProto()
        return cls(
            encoder, storage.to_proto(finished(network)), storage.to_proto(_in_opset(trace_decoder(model))), storage
        )

    def joined(self, metadata: Metadata) -> onnx.ModelProto:
        encoder, decoder = scoped(self.encoder.graph, "encoder"), scoped(self.decoder.graph, "decoder")
        if metadata.steps is None:
            graph = velocity_graph(encoder, self.network.graph)
        else:
            graph = sampler_graph(encoder, self.network.graph, metadata.steps, decoder, metadata.temperature)
            graph = with_noise_inside(graph) if metadata.noise == "inside" else graph
        guard_inputs(graph, metadata.inputs)
        opsets = [opset for opset in self.network.opset_import if not opset.domain]
        export = onnx.helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=opsets, producer_name="dsrf")
        export.metadata_props.add(key=KEY, value=metadata.to_json())
        return export

    def reduced(self, model: Model, metadata: Metadata, feed: Feed | None) -> "Parts":
        """The network, and an autoencoder's decoder, in the precision of a sampler's `metadata`."""
        is_half = metadata.precision == "fp16"
        paths = list(_calibration(model, metadata, feed, 1 if is_half else _CALIBRATION_BATCHES))

        def reduce(part: onnx.ModelProto, needed: str) -> onnx.ModelProto:
            names = [value.name for value in part.graph.input]
            batches = [{name: feeds[name] for name in names} for feeds in paths if needed in feeds]
            return (to_fp16 if is_half else to_int8)(part, self.storage, batches)

        has_decoder = isinstance(model.spec.space, Latents) and has_inner_layers(self.decoder)
        network = self.network if has_decoder and not has_inner_layers(self.network) else reduce(self.network, "x")
        return replace(self, network=network, decoder=reduce(self.decoder, "state") if has_decoder else self.decoder)


def _in_opset(program: torch.onnx.ONNXProgram) -> ir.Model:
    unroll_circular_padding(model := cleaned(program))
    return finished(model)


@torch.no_grad()
def _calibration(model: Model, metadata: Metadata, feed: Feed | None, batches: int) -> Iterator[Feeds]:
    """What the network and the decoder meet along the sampler's own paths, on other rows than the scores use."""
    generator, size = model.generator(metadata.steps), default_batch_size(metadata)
    chosen = set(np.linspace(0, generator.steps - 1, TRIAL_STEPS).round())
    for start in range(_FIRST_CALIBRATION_ROW, _FIRST_CALIBRATION_ROW + batches * size, size):
        rows = range(start, start + size)
        values = (feed or model.spec.dummy_values)(rows)
        x, context = model.spec.temperature * model.noise(1, rows, model.spec.batch(values)), model.encode(values)
        feeds = {name: tensor.numpy() for name, tensor in context_feeds(context).items()}
        for step, moved in enumerate(generator.path(x, context)):
            if step in chosen:
                yield feeds | {"t": np.full(size, step / generator.steps, np.float32), "x": x.numpy()}
            x = moved
        yield {"state": x.numpy()}
