"""Holding an export to PyTorch, and a reduced precision to fp32."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from dsrf.errors import DsrfError, InputError
from dsrf.models.model import Model
from dsrf.models.spaces import Images, Latents
from dsrf.progress import Task
from dsrf.schema.feeds import Feed
from dsrf_export.graph.opset import check_opset
from dsrf_export.serve.metadata import Metadata, Tradeoff
from dsrf_export.serve.runtime import Feeds, Session
from dsrf_export.serve.sampler import default_batch_size, feeds_for

Score = Callable[[np.ndarray], tuple[str, float]]

_FP32_TOLERANCE = 1e-3
_REDUCED_TOLERANCE = 0.25  # Of the RMS gap. It catches a broken graph; whether a sound one will do, the user judges.
_COMPARED_VALUES = 2**21
_NUDGE, _NUDGES = 1e-4, 16
_BATCHES = (slice(0, 1), slice(1, 8))


class Reference:
    """PyTorch's answers, which a graph must give. A model with free axes has them at two lengths."""

    def __init__(self, model: Model, metadata: Metadata, feed: Feed | None = None) -> None:
        others = [model.resized(lengths)] if (lengths := model.spec.other_lengths) else []
        self._answers = [_Answer(model, metadata, feed), *(_Answer(sized, metadata) for sized in others)]

    def check(self, graph: Path | bytes, precision: str) -> float:
        """The largest gap to PyTorch in the flow's own units, where the data has a std of about 1."""
        return max(answer.check(graph, precision) for answer in self._answers)


class _Answer:
    """PyTorch's answer for a few rows, which a graph must give for the first alone and for the rest together."""

    def __init__(self, model: Model, metadata: Metadata, feed: Feed | None = None) -> None:
        space, generator = model.spec.space, model.generator(metadata.steps)
        rows = range(3 if isinstance(space, Latents) else 8)  # A decoder may take seconds for each picture.
        self._feeds = trial_feeds(model, metadata, rows, feed)
        inputs = model.spec.encode(values := model.spec.tensors(self._feeds))
        noise = torch.from_numpy(self._feeds["noise"]) if inputs.start is None else inputs.start
        if metadata.steps is None:
            t = torch.linspace(0, 1, len(rows))
            self._feeds |= {"t": t.numpy(), "x": self._feeds.pop("noise")}
            state = expected = model(t, noise, generator.encode(values))
        else:
            expected = generator.decode(state := generator.states(noise, inputs), values)
        if not state.isfinite().all():
            raise InputError("This model gives NaN or infinity, so it was not exported. Use an earlier model.")
        self._expected, self._outputs = expected.numpy(), space.outputs
        self._errors = _plain_errors if metadata.steps is None else space.normalized_error
        # The last rounding may fall either way: to a grey level, or to a float32 that is far from zero.
        rounding = np.spacing(expected.abs().numpy()) if expected.is_floating_point() else 1.0
        self._allowed = _FP32_TOLERANCE * max(1, state.abs().max().item())
        self._allowed += self._errors(self._expected, self._expected.astype(np.float64) + rounding)
        if metadata.steps is not None and not isinstance(space, Images | Latents):
            # Where decoding jumps, as from one level to the next, a state near the edge may fall on either side.
            nudges = _NUDGE * torch.randn(_NUDGES, *state.shape, generator=torch.Generator().manual_seed(0))
            nudged = [self._errors(generator.decode(state + nudge, values).numpy(), self._expected) for nudge in nudges]
            self._allowed = np.maximum(self._allowed, np.max(nudged, axis=0))

    def check(self, graph: Path | bytes, precision: str) -> float:
        try:
            check_opset(graph)
            session = Session(graph, threads=torch.get_num_threads())
            rows = [session.run({name: array[rows] for name, array in self._feeds.items()}) for rows in _BATCHES]
            errors = self._errors(np.concatenate(rows), self._expected)
            if len(session.outputs) > 1:  # The others follow from the whole rows.
                for name, wanted in self._outputs(torch.from_numpy(rows[-1])).items():
                    found = session.run({key: array[_BATCHES[-1]] for key, array in self._feeds.items()}, name)
                    np.testing.assert_array_equal(found, wanted.numpy(), f"The output {name} differs from PyTorch.")
        except Exception as error:  # onnxruntime's errors share no narrower base.
            cause = error.__cause__ or error
            raise DsrfError(f"The exported graph is not valid or does not run, so it was not kept: {cause}") from error
        if precision == "fp32" and not (errors <= self._allowed).all():
            raise DsrfError(
                f"The exported graph differs from PyTorch by {errors.max():.2g}, so it was not kept. Check that the "
                "network draws no random numbers and treats each row of a batch on its own."
            )
        if precision != "fp32" and not _rms(errors) <= _REDUCED_TOLERANCE:
            raise InputError(
                f"In {precision} this model differs from PyTorch by {_rms(errors):.2g} (RMS), so the export was not "
                "kept. Use a higher --precision."
            )
        return float(errors.max())


def check_drawing(graph: Path, model: Model, metadata: Metadata) -> None:
    """A graph with its noise inside can only be seen to run, and to draw anew each time."""
    session, feeds = Session(graph, threads=torch.get_num_threads()), trial_feeds(model, metadata, range(8))
    first, second = session.run(feeds), session.run(feeds)
    if len(first) != 8 or first.tobytes() == second.tobytes():
        raise DsrfError("With its noise inside, the graph gives the same samples twice. Export without --noise inside.")


def measure_tradeoff(
    full: Path | bytes,
    reduced: Path | bytes,
    fp32_size: int,
    model: Model,
    metadata: Metadata,
    score: Score | None,
    feed: Feed | None,
) -> Tradeoff:
    """Run two sampler graphs on the same noise, batch by batch in turn so that both meet the same load."""
    sessions = [Session(graph, "auto", torch.get_num_threads()) for graph in (full, reduced)]
    size = default_batch_size(metadata, sessions[1].on_gpu)
    count = size * max(4, math.ceil(min(256, _COMPARED_VALUES / math.prod(model.spec.space.row_shape)) / size))
    batches: list[list[np.ndarray]] = [[], []]
    seconds = [math.inf, math.inf]
    with Task(f"compare {metadata.precision} with fp32", count, "samples") as task:
        for start in range(0, count, size):
            feeds = trial_feeds(model, metadata, range(start, start + size), feed)
            for index, session in enumerate(sessions):
                began = time.perf_counter()
                batches[index].append(session.run(feeds))
                seconds[index] = min(seconds[index], time.perf_counter() - began)
            task.advance(size)
    fp32_samples, samples = (np.concatenate(parts) for parts in batches)
    if score:
        outputs = (model.spec.space.outputs(torch.from_numpy(rows)) for rows in (fp32_samples, samples))
        (metric, fp32_score), (_, value) = (score(output["sample"].numpy()) for output in outputs)
    else:
        errors = model.spec.space.normalized_error(samples, fp32_samples)
        metric, fp32_score, value = "rms-gap-to-fp32", 0.0, _rms(errors)
    return Tradeoff(
        count=count,
        fp32_size=fp32_size,
        provider=sessions[1].provider,
        rate=size / seconds[1],
        fp32_rate=size / seconds[0],
        metric=metric,
        score=float(value),
        fp32_score=float(fp32_score),
    )


def trial_feeds(model: Model, metadata: Metadata, rows: range, feed: Feed | None = None) -> Feeds:
    return feeds_for(metadata, 0, rows, (feed or model.spec.dummy_values)(rows))


def _plain_errors(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.abs(values.astype(np.float64) - others)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
