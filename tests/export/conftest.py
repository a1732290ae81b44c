import onnx_ir as ir
import pytest
import torch

from dsrf.models.model import Model
from dsrf.models.spec import ModelSpec
from dsrf.models.networks import FourierMlp, Mlp, Ncsnpp
from dsrf.models.sources import Mixture
from dsrf.models.spaces import Images, Points
from dsrf.store.tensors import digest
from dsrf_export import export_onnx, exporter


def random_model(network, space, **spec):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = Model(ModelSpec(network, space, **spec)).eval().requires_grad_(False)
        for parameter in model.parameters():  # A U-Net's branches start at zero, which would hide their faults.
            parameter += 0.05 * torch.randn_like(parameter)
    return model


@pytest.fixture(scope="session")
def models():
    return {
        "points": random_model(
            FourierMlp(width=128),
            Points(mean=(1000.0, -2.0, 7.0), scale=(0.5, 30.0, 0), columns=("mass", "höhe", "constant")),
            source=Mixture(means=((-3.0, 0.0, 1.0), (2.0, 2.0, 0.0), (0.0, -4.0, 0.0)), variance=0.3),
            lineage=({"stage": "train", "iters": 10},),
        ),
        "classes": random_model(Mlp(width=32), Images(channels=1, height=20, width=13), classes=("cat", "dog", "7")),
        "unet": random_model(
            Ncsnpp(width=16, multipliers=(1,), blocks=1, attention=(), patch=2), Images(channels=3, height=7, width=10)
        ),
    }


@pytest.fixture(scope="session", autouse=True)
def traced_once(models):
    """Tracing is most of an export's time, so each of `models` is traced once. Others are traced as usual."""
    trace, graphs = exporter.trace, {digest(model.state_dict(), {}): None for model in models.values()}

    def cached(model):
        key = digest(model.state_dict(), {})
        if key not in graphs:
            return trace(model)
        graphs[key] = graphs[key] or ir.to_proto(trace(model))
        return ir.from_proto(graphs[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exporter, "trace", cached)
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
