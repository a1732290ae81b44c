import argparse
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.importing import ImportSettings, read_checkpoint
from dsrf.metrics.weights import read_weights
from dsrf.models.files import load_model, save_model

T, X = torch.tensor([0.1, 0.5, 0.9]), torch.tensor([[1.0, -2.0], [0.5, 0.3], [-1.0, 0.0]])


def read(factory="my_nets:Net", **settings):
    return read_checkpoint("c.pt", ImportSettings(factory=factory, shape=(2,), **settings))


def prefixed(prefix, network):
    return {prefix + name: tensor for name, tensor in network.state_dict().items()}


def rewrite_pickle(old, new):
    with zipfile.ZipFile("c.pt") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in files.values())
    with zipfile.ZipFile("c.pt", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content.replace(old, new) if name.endswith(".pkl") else content)


@pytest.fixture
def net(my_nets):
    network = my_nets.Net()
    network(T, X)  # Moves the running statistics off their defaults.
    return network.eval()


LAYOUTS = {
    "bare": lambda net, other: net.state_dict(),
    "compiled under DDP": lambda net, other: prefixed("module._orig_mod.", net),
    "nested": lambda net, other: {"state": {"model": prefixed("module.", net)}, "epoch": torch.tensor(3)},
    "in a list": lambda net, other: [net.state_dict(), 5],
    "Lightning": lambda net, other: {"state_dict": prefixed("net.", other) | prefixed("ema_net.", net)},
    "EMA beside raw": lambda net, other: {"model": other.state_dict(), "ema": net.state_dict()},
    "EMA within raw": lambda net, other: other.state_dict() | prefixed("ema.", net),
    "AveragedModel": lambda net, other: {"model": other.state_dict(), "swa": AveragedModel(net).state_dict()},
    "EMA without buffers": lambda net, other: {
        "model": net.state_dict() | dict(other.named_parameters()),
        "model_ema": dict(net.named_parameters()),
    },
    "shadow list": lambda net, other: {
        "model": net.state_dict() | dict(other.named_parameters()),
        "ema": {"shadow_params": list(net.parameters())},
    },
    "ema-pytorch": lambda net, other: {
        "model": other.state_dict(),
        "ema": prefixed("online_model.", other) | prefixed("ema_model.", net) | {"step": torch.tensor(9)},
    },
    "torch-ema": lambda net, other: {
        "model": net.state_dict() | dict(other.named_parameters()),
        "ema": {"shadow_params": list(net.parameters()), "collected_params": list(other.parameters())},
    },
    "a list in the optimizer": lambda net, other: {
        "state_dict": net.state_dict() | dict(other.named_parameters()),
        "optimizer_states": [{"ema": tuple(net.parameters())}],
    },
    "buffers without dots": lambda net, other: (
        prefixed("model.", net)
        | {f"model.{name}": weight for name, weight in other.named_parameters()}
        | {f"model_ema.{name.replace('.', '')}": weight for name, weight in net.named_parameters()}
    ),
    "buffers with underscores": lambda net, other: {
        "model": net.state_dict() | dict(other.named_parameters()),
        "hook": {f"ema_{name.replace('.', '_')}": weight for name, weight in net.named_parameters()},
    },
    "the same EMA twice": lambda net, other: {"ema": net.state_dict(), "best_ema": net.state_dict()},
    "NumPy and arguments": lambda net, other: {
        "model": net.state_dict(),
        "optimizer": {"lr": np.float64(0.1), "step": np.int64(3), "losses": np.ones(3, np.float32)},
        "args": argparse.Namespace(out=Path("runs")),
        "rng": np.random.RandomState(0).get_state(),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_weights_are_found_wherever_a_script_put_them(my_nets, net, layout):
    torch.save(LAYOUTS[layout](net, my_nets.Net()), "c.pt")
    assert_close(read()(T, X), net(T, X))


@pytest.mark.parametrize("with_frozen", [False, True])
def test_a_listed_ema_may_hold_the_frozen_weights_or_not(my_nets, with_frozen):
    raw, averaged = my_nets.Frozen(), my_nets.Frozen().eval()
    averaged.layers[0].weight = raw.layers[0].weight
    shadows = [weight for weight in averaged.parameters() if weight.requires_grad or with_frozen]
    torch.save({"model": raw.state_dict(), "ema": {"shadow_params": shadows}}, "c.pt")
    assert_close(read("my_nets:Frozen")(T, X), averaged(T, X))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("kind", ["weight_norm", "spectral_norm"])
@pytest.mark.parametrize(("saved", "built"), [("old", "old"), ("old", "new"), ("new", "old")])
def test_either_form_of_a_normalised_layer_reads_the_others_weights(my_nets, kind, saved, built):
    raw, averaged = (getattr(my_nets, f"{saved}_{kind}")() for _ in range(2))
    averaged(T, X)
    torch.save({"model": raw.state_dict(), "ema": averaged.state_dict()}, "c.pt")
    assert_close(read(f"my_nets:{built}_{kind}")(T, X), averaged.eval()(T, X))


def test_a_networks_own_loading_code_may_rename_weights_but_not_skip_them(my_nets, net):
    def old(network):
        return {name.replace("layers.0", "body.0"): tensor for name, tensor in network.state_dict().items()}

    torch.save({"model": old(my_nets.Net()), "ema": old(net)}, "c.pt")
    assert_close(read("my_nets:Converting")(T, X), net(T, X))
    with pytest.raises(InputError, match="2 missing"):
        read("my_nets:Lenient")


def test_a_lazy_layer_takes_its_size_from_the_file(net):
    torch.save(net.state_dict(), "c.pt")
    save_model(read("my_nets:Lazy"), "model.safetensors")
    assert_close(load_model("model.safetensors", trust_code=True)(T, X), net(T, X))


def test_a_noise_schedule_in_the_checkpoint_of_a_supposed_flow_is_pointed_out(net, messages):
    torch.save(prefixed("model.", net) | {"betas": torch.linspace(1e-4, 0.02, 100)}, "c.pt")
    read()
    assert any(message.warning and "--schedule c.pt" in message.text for message in messages)


def test_the_format_is_told_by_content(net):
    safetensors.torch.save_file(net.state_dict(), "c.pt")
    assert_close(read()(T, X), net(T, X))


def test_the_old_format_opens_or_the_error_says_how_to_convert_it(net):
    torch.save(net.state_dict(), "c.pt", _use_new_zipfile_serialization=False)
    try:
        torch.load("c.pt", weights_only=True)
    except pickle.UnpicklingError:  # As PyTorch 2.16 does.
        with pytest.raises(InputError, match=r"before 1\.6.*dsrf import NEW"):
            read()
        with pytest.raises(InputError, match=r"before 1\.6.*eval\.weights=NEW"):
            read_weights("c.pt")
        torch.save(torch.load("c.pt", map_location="cpu", weights_only=False), "c.pt")
    assert_close(read()(T, X), net(T, X))
    assert_close(read_weights("c.pt"), net.state_dict())


def test_a_checkpoint_saved_on_cuda_opens(net):
    torch.save(net.state_dict(), "c.pt")
    rewrite_pickle(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:7")
    assert_close(read()(T, X), net(T, X))


def test_scalars_of_numpy_1_open(net):
    torch.save({"model": net.state_dict(), "lr": np.float64(0.1)}, "c.pt")
    rewrite_pickle(np.float64().__reduce__()[0].__module__.encode(), b"numpy.core.multiarray")
    assert_close(read()(T, X), net(T, X))


def test_half_precision_weights_become_float32(net):
    torch.save(net.half().state_dict(), "c.pt")
    assert_close(read()(T, X), net.float()(T, X))


def test_a_factory_may_wrap_the_network_that_was_saved(net):
    torch.save(net.state_dict(), "c.pt")
    assert_close(read("my_nets:Swapped", call="x,t")(T, X), net(T, X))


def test_a_tied_weight_takes_its_average_under_every_name(my_nets):
    raw, averaged = my_nets.Tied(), my_nets.Tied().eval()
    torch.save({"model": raw.state_dict(), "ema": {"shadow_params": list(averaged.parameters())}}, "c.pt")
    assert_close(read("my_nets:Tied")(T, X), averaged(T, X))


def test_the_user_settles_a_choice_of_weights(my_nets, net):
    other = my_nets.Net().eval()
    torch.save({"model": other.state_dict(), "ema_fast": other.state_dict(), "ema_slow": net.state_dict()}, "c.pt")
    with pytest.raises(InputError, match="--weights: model, ema_fast, ema_slow"):
        read()
    assert_close(read(weights="ema_slow")(T, X), net(T, X))
    assert_close(read(weights="raw")(T, X), other(T, X))


def test_an_ema_that_does_not_fit_is_not_passed_over_in_silence(net, messages):
    torch.save({"model": net.state_dict(), "ema": {"shadow_params": list(net.parameters())[1:]}}, "c.pt")
    read()
    assert any(message.warning and "EMA" in message.text for message in messages)


def test_keys_that_do_not_fit_are_listed(my_nets):
    weights = my_nets.Net(width=5).state_dict()
    weights["head.bias"] = weights.pop("layers.3.bias")
    torch.save({"teacher": weights, "student": weights}, "c.pt")
    with pytest.raises(InputError) as caught:
        read()
    assert "1 missing from the file:\n    layers.3.bias" in str(caught.value)
    assert "1 not in the network:\n    head.bias" in str(caught.value)
    assert "layers.0.weight: [5, 3] in the file, [8, 3] in the network" in str(caught.value)


def test_no_code_in_a_checkpoint_runs(net):
    class MakesAFile:
        def __reduce__(self):
            return open, ("marker", "w")

    torch.save({"model": net.state_dict(), "extra": MakesAFile()}, "c.pt")
    with pytest.raises(InputError, match="runs no code"):
        read()
    assert not Path("marker").exists()


def test_a_whole_pickled_network_is_refused_with_the_remedy(my_nets):
    torch.save(torch.nn.Linear(2, 2), "c.pt")
    with pytest.raises(InputError, match=r"Linear.*state_dict\(\)"):
        read()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[: len(content) // 2], "cut off"),
        (lambda content: b"", "cut off"),
        (lambda content: b"<!DOCTYPE html><title>Quota exceeded</title>", "not a checkpoint"),
        (lambda content: b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
    ],
)
def test_a_damaged_file_is_explained(net, spoil, message):
    torch.save(net.state_dict(), "c.pt")
    Path("c.pt").write_bytes(spoil(Path("c.pt").read_bytes()))
    with pytest.raises(InputError, match=message):
        read()


def test_other_paths_are_explained(net):
    with pytest.raises(InputError, match="No such file"):
        read()
    with pytest.raises(InputError, match="Found no diffusion_pytorch_model"):
        read_checkpoint(".")
    torch.save(net.state_dict(), "c.pt")
    with pytest.raises(InputError, match=r"layers\.0\.weight.*--factory"):
        read_checkpoint("c.pt")
    save_model(read(), "c.pt")
    with pytest.raises(InputError, match="needs no import"):
        read()
