"""Networks as people write them. Each is a small perceptron with one habit."""

import collections
import dataclasses
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import dsrf
from dsrf.errors import InputError
from dsrf.importing import ImportSettings, read_checkpoint, try_elsewhere, wrap_module
from dsrf.models.files import load_model, save_model
from dsrf.models.weights import copy_network, trainable_names
from dsrf.ode.divergence import exact_divergence
from dsrf.pipeline.job import Job
from dsrf.pipeline.runner import run_steps
from dsrf.planning.recipe import Step

T, X = torch.tensor([0.1, 0.5, 0.9]), torch.tensor([[1.0, -2.0], [0.5, 0.3], [-1.0, 0.0]])
pytestmark = pytest.mark.filterwarnings("ignore:.*(weight_norm|use_reentrant|requires_grad=True|Complex modules)")


class Net(nn.Module):
    """`habit(net, t, x)` is its forward pass, and `setup(net)` ends its constructor."""

    def __init__(self, habit=None, setup=None):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last, self.habit = nn.Linear(3, 8), nn.Linear(8, 2), habit or Net.plain
        if setup:
            setup(self)

    def plain(self, t, x, through=lambda layer, inputs: layer(inputs)):
        return self.last(through(self.first, torch.cat([x, t[:, None]], 1)).tanh())

    def forward(self, t, x):
        return self.habit(self, t, x)


def imported(net):
    return wrap_module(net, ImportSettings(shape=(2,)))


def warnings_in(messages):
    return " ".join(message.text for message in messages if message.warning)


@pytest.mark.parametrize(
    ("habit", "message"),
    [
        (lambda net, t, x: net.plain(t[0].expand(len(x)), x), "one time for the whole batch"),
        (lambda net, t, x: net.plain(t.mean() + 0 * t, x), "one time for the whole batch"),
        (lambda net, t, x: net.plain(t, x - x.mean(0)), "rows of a batch affect each other"),
        (lambda net, t, x: net.plain(t, x / x.abs().max()), "rows of a batch affect each other"),
        (lambda net, t, x: net.plain(t, nn.functional.dropout(x)), "two answers"),
        (lambda net, t, x: net.plain(t.squeeze(), x), r"time of shape \(1,\)"),
        (lambda net, t, x: net.plain(t, x).numpy(), "returned a ndarray"),
        (lambda net, t, x: {"noise": x, "data": net.plain(t, x)}, "returned a dict with the fields noise, data"),
    ],
)
def test_a_forward_pass_that_would_give_wrong_samples_is_refused(habit, message):
    with pytest.raises(InputError, match=message):
        imported(Net(habit))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda v: (v, None),
        lambda v: [v],
        lambda v: {"velocity": v, "loss": v.sum()},
        lambda v: {"hidden": -v, "sample": v},
        lambda v: SimpleNamespace(sample=v),
        dataclasses.make_dataclass("Output", ["prediction"]),
        dataclasses.make_dataclass("Output", ["sample"], slots=True),
        collections.namedtuple("Output", "prediction"),
        torch.Tensor.double,
    ],
)
def test_the_prediction_is_found_in_what_the_network_returns(wrap):
    assert_close(imported(Net(lambda net, t, x: wrap(net.plain(t, x))))(T, X), Net()(T, X))


def test_a_network_that_changes_its_arguments_leaves_the_callers_alone():
    t, x = T.clone(), X.clone()
    assert_close(imported(Net(lambda net, t, x: net.plain(t.mul_(2), x.mul_(3))))(t, x), Net()(2 * T, 3 * X))
    assert_close((t, x), (T, X))


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        (lambda net: setattr(net, "habit", lambda _, t, x: net.plain(t, x)), "still uses the original's first.weight"),
        (lambda net: net.last.register_forward_hook(lambda *call: call[2] + net.last.bias), "original's last.bias"),
        (lambda net: setattr(net, "stream", (n for n in range(3))), "deepcopy raised"),
    ],
)
def test_a_network_whose_copy_is_not_a_copy_is_refused(setup, message):
    with pytest.raises(InputError, match=message):
        imported(Net(setup=setup))


def test_a_state_that_is_not_a_tensor_is_refused():
    class Stateful(Net):
        def get_extra_state(self):
            return {"version": 2}

    with pytest.raises(InputError, match="holds a dict, _extra_state"):
        imported(Stateful())


def cached(net, t, x):
    if net.training or not hasattr(net, "cache"):
        net.cache = net.last.weight.detach().clone()
    return net.plain(t, x) + net.cache[:, 0]


@pytest.mark.parametrize(
    ("habit", "setup", "said", "unsaid"),
    [
        (lambda net, t, x: net.plain(t, x.detach()), None, "gen-pairs cannot search", "reflow"),
        (lambda net, t, x: x + 9 * net.plain(t, x.detach()), None, "autograd misses part", "reflow"),
        (torch.no_grad()(Net.plain), None, "weights get no gradient", "cache"),
        (lambda net, t, x: net.plain(t, x).sigmoid().mul_(2), None, "step of training raised", "cache"),
        (cached, None, "depends on a cache", "gen-pairs"),
        (
            lambda net, t, x: net.extra[0](net.plain(t, x)),
            lambda net: setattr(net, "extra", [nn.Linear(2, 2)]),
            "nn.ModuleList",
            "gen-pairs",
        ),
        (
            lambda net, t, x: net.plain(t * net.frequency, x),
            lambda net: net.register_buffer("frequency", torch.randn(1), persistent=False),
            "will not hold frequency",
            "reflow",
        ),
    ],
)
def test_a_fault_that_stops_only_some_stages_is_a_warning_that_names_them(messages, habit, setup, said, unsaid):
    imported(Net(habit, setup))
    assert said in warnings_in(messages) and unsaid not in warnings_in(messages)


class Recompute(torch.autograd.Function):
    """As in guided-diffusion: it asks for its weights' gradients too, and forgets its input after one pass."""

    @staticmethod
    def forward(ctx, layer, x, *weights):
        ctx.layer, ctx.x, ctx.weights = layer, x, weights
        return layer(x)

    @staticmethod
    def backward(ctx, incoming):
        x = ctx.x.detach().requires_grad_()
        del ctx.x
        with torch.enable_grad():
            return None, *torch.autograd.grad(ctx.layer(x), [x, *ctx.weights], incoming)


@pytest.mark.parametrize(
    "through",
    [
        lambda layer, x: checkpoint(layer, x, use_reentrant=False),
        lambda layer, x: checkpoint(layer, x, use_reentrant=True),
        lambda layer, x: checkpoint(layer, x, use_reentrant=True) if layer.training else layer(x),
        lambda layer, x: Recompute.apply(layer, x, *layer.parameters()),
    ],
    ids=["modern", "re-entrant", "re-entrant in training", "over weights"],
)
def test_activation_checkpointing_changes_no_gradient(through, messages, tmp_path):
    net, plain = Net(lambda net, t, x: net.plain(t, x, through)), Net()
    save_model(imported(net), tmp_path / "model.safetensors")
    model = load_model(tmp_path / "model.safetensors", module=net)
    assert not warnings_in(messages)
    assert_close(exact_divergence(model, T, X), exact_divergence(plain, T, X))
    assert all(weight.grad is None and not weight.requires_grad for weight in model.parameters())
    for trained in (model.train().requires_grad_(), plain):
        trained(T, X).square().sum().backward()
    assert_close([weight.grad for weight in model.parameters()], [weight.grad for weight in plain.parameters()])


def odd_weights(net):
    net.frequency = nn.Parameter(torch.tensor([3.0]), requires_grad=False)
    net.order = nn.Parameter(torch.tensor([1, 0]), requires_grad=False)
    net.phase = nn.Parameter(torch.tensor([1 + 1j], dtype=torch.complex128))
    nn.utils.weight_norm(net.first)
    prune.l1_unstructured(net.last, "weight", 0.5)


def test_reflow_trains_complex_and_reparameterised_weights_and_leaves_frozen_and_integer_ones(tmp_path):
    net = Net(lambda net, t, x: (net.plain(t * net.frequency, x[:, net.order]) * net.phase).imag, odd_weights)
    run = dsrf.Run(tmp_path, "cpu")
    run.module = net
    run_steps(Job.planned(run, None, {}, imported(net)), [Step("import", "base")], adopt=True)
    before = run.load("base").network.inner.state_dict()
    dsrf.generate_pairs(run, settings={"pairs.count": 16, "pairs.solver": "euler", "pairs.correction": "none"})
    after = run.load(dsrf.reflow(run, settings={"reflow.iters": 3, "reflow.batch_size": 8})).network.inner.state_dict()
    unchanged = {name for name in before if torch.equal(before[name], after[name])}
    assert unchanged == {"frequency", "order", "last.weight_mask"}


def test_a_module_that_was_frozen_whole_still_trains():
    assert len(trainable_names(imported(Net().requires_grad_(False)))) == 4


@pytest.mark.parametrize("apply", [nn.utils.weight_norm, parametrizations.weight_norm, nn.utils.spectral_norm])
def test_a_copy_of_a_reparameterised_network_is_its_own(apply):
    net = Net(setup=lambda net: apply(net.first)).eval()
    expected, copy = net(T, X), copy_network(net)
    assert_close(copy(T, X), expected)
    for weight in copy.first.parameters():
        weight.data += 1
    assert_close(net(T, X), expected)
    assert not torch.allclose(copy(T, X), expected)


def test_a_tensor_that_is_no_buffer_moves_with_the_model():
    model = imported(Net(setup=lambda net: setattr(net, "table", torch.ones(2))))
    assert model.to("meta").network.inner.table.is_meta


def test_len_of_the_batch_exports(messages):
    try_elsewhere(imported(Net(lambda net, t, x: net.plain(t.reshape(len(x)), x))))
    assert not warnings_in(messages)


def test_code_that_will_not_export_is_a_warning_with_its_line(messages):
    def branching(net, t, x):
        return net.plain(t, x if t.min() >= 0 else -x)

    try_elsewhere(imported(Net(branching)))
    assert "dsrf export will fail" in warnings_in(messages)
    assert f"test_trial.py:{branching.__code__.co_firstlineno + 1}" in warnings_in(messages)


@pytest.fixture
def script(my_nets):
    """Writes the module `script`, whose `Net` fits `c.pt`, and imports that."""
    torch.save(my_nets.Net().state_dict(), "c.pt")

    def read(source):
        Path("script.py").write_text(f"import argparse, os, sys, torch\nfrom my_nets import Net\n{source}\n")
        return read_checkpoint("c.pt", ImportSettings("script:Net", (2,)))

    yield read
    sys.modules.pop("script", None)


def test_what_a_module_draws_when_it_is_imported_shows_in_a_new_process(script):
    model = script(
        "SHIFT = 9 * torch.randn(2) + 9\nplain = Net.forward\nNet.forward = lambda *call: plain(*call) + SHIFT"
    )
    with pytest.raises(InputError, match="In a new process the network gives another answer"):
        try_elsewhere(model)


@pytest.mark.parametrize("source", ["argparse.ArgumentParser().parse_args(['--lr'])", "sys.exit(0)"])
def test_a_script_that_exits_when_it_is_imported_is_explained(script, source):
    with pytest.raises(InputError, match=r"script:Net ended the process.*__main__"):
        script(source)


def test_a_scripts_settings_and_prints_do_not_outlast_its_import(script, capsys):
    folder = Path.cwd()
    script("torch.set_default_dtype(torch.float64)\ntorch.set_grad_enabled(False)\nos.chdir('..')\nprint('hello')")
    assert (torch.get_default_dtype(), torch.is_grad_enabled(), Path.cwd()) == (torch.float32, True, folder)
    assert capsys.readouterr() == ("", "hello\n")
