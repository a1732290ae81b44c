import copy
from functools import partial
from types import SimpleNamespace

import onnx_ir as ir
import pytest
import torch

from dsrf.models.inputs import Input, class_input
from dsrf.models.model import Model
from dsrf.models.networks import FourierMlp, Mlp, Ncsnpp
from dsrf.models.sources import Mixture
from dsrf.models.spaces import Array, Images, Integers, Points
from dsrf.models.spec import ModelSpec
from dsrf.store.tensors import digest
from dsrf_export import export_onnx, parts


def random_model(network, space, **spec):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = Model(ModelSpec(network, space, **spec)).eval().requires_grad_(False)
        for parameter in model.parameters():  # A U-Net's branches start at zero, which would hide their faults.
            parameter += 0.05 * torch.randn_like(parameter)
    return model


VECTOR = Array((2,), "first", mean=(0.5, 0.0), scale=(2.0, 0.5), low=(-1.0, -1.0), high=(1.0, 1.0))


def with_inputs(vector_name):
    """Its inputs have names that values inside an ONNX graph have too."""
    inputs = (
        *class_input("abc"),
        Input("view", Images(3, 12, 12)),
        Input(vector_name, VECTOR),
        Input("linear", Integers((5,), "int32", (3,), (9,), 6.0, 2.0, 7)),
        Input("context", Integers((4,), "bool", (0,), (1,), 0.5, 0.5, 2)),
    )
    return random_model(FourierMlp(width=32, depth=2), Array.unscaled((3,)), inputs=inputs)


@pytest.fixture(scope="session")
def models():
    return {
        "inputs": with_inputs("state"),
        "named x": with_inputs("x"),
        "condition": random_model(Mlp(width=8, depth=1), Array.unscaled((3,)), inputs=(Input("condition", VECTOR),)),
        "points": random_model(
            FourierMlp(width=128),
            Points(mean=(1000.0, -2.0, 7.0), scale=(0.5, 30.0, 0), columns=("mass", "höhe", "constant")),
            source=Mixture(means=((-3.0, 0.0, 1.0), (2.0, 2.0, 0.0), (0.0, -4.0, 0.0)), variance=0.3),
            lineage=({"stage": "train", "iters": 10},),
        ),
        "classes": random_model(
            Mlp(width=32), Images(channels=1, height=20, width=13), inputs=class_input(("cat", "dog", "7"), "learned")
        ),
        "unet": random_model(
            Ncsnpp(width=16, multipliers=(1,), blocks=1, attention=(), patch=2), Images(channels=3, height=7, width=10)
        ),
    }


@pytest.fixture(scope="session", autouse=True)
def traced_once(models):
    """Tracing is most of an export's time, so each of `models` is traced once. Others are traced as usual."""
    known, graphs = {digest(model.state_dict(), {}) for model in models.values()}, {}

    def cached(trace, model, *steps):  # The velocity of a known model is the same at any step count.
        if (weights := digest(model.state_dict(), {})) not in known:
            return trace(model, *steps)
        if (key := (trace, weights, model.spec.space, model.spec.inputs)) not in graphs:
            graphs[key] = ir.to_proto(trace(model).model)
        return SimpleNamespace(model=ir.from_proto(copy.deepcopy(graphs[key])))

    with pytest.MonkeyPatch.context() as patch:
        for name in ("trace_encoder", "trace_velocity", "trace_decoder"):
            patch.setattr(parts, name, partial(cached, getattr(parts, name)))
        yield


@pytest.fixture(scope="session")
def exported(models, tmp_path_factory):
    """The report of one of `models`, exported with the given options. Tests only read its file."""
    folder, reports = tmp_path_factory.mktemp("exports"), {}

    def export(name, **options):
        key = "-".join([name, *(f"{option}{value}" for option, value in options.items())])
        if key not in reports:
            reports[key] = export_onnx(models[name], folder / f"{key}.onnx", **options)
        return reports[key]

    return export
