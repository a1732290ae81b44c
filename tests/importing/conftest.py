import json
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from dsrf.progress import Message, reporting_to

NETWORKS = """
import torch
from torch import nn


class Net(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, width), nn.BatchNorm1d(width), nn.Tanh(), nn.Linear(width, 2))

    def forward(self, t, x):
        return self.layers(torch.cat([x, t[:, None]], dim=1))


class Swapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.core = Net()

    def forward(self, x, t):
        return self.core(t, x)


class Tied(Net):
    def __init__(self):
        super().__init__()
        self.again = self.layers[3]


class Frozen(Net):
    def __init__(self):
        super().__init__()
        self.layers[0].weight.requires_grad_(False)


class Lazy(Net):
    def __init__(self):
        super().__init__()
        self.layers[3] = nn.LazyLinear(2)


class Converting(Net):
    # Its layers were once called `body`.

    def _load_from_state_dict(self, state, *others):
        state.update({name.replace("body.", "layers."): state.pop(name) for name in list(state)})
        super()._load_from_state_dict(state, *others)


class Lenient(Net):
    def load_state_dict(self, state):
        return super().load_state_dict(state, strict=False)


def normed(library, kind):
    network = Net()
    getattr(library, kind)(network.layers[0])
    return network


def old_weight_norm(): return normed(nn.utils, "weight_norm")
def new_weight_norm(): return normed(nn.utils.parametrizations, "weight_norm")
def old_spectral_norm(): return normed(nn.utils, "spectral_norm")
def new_spectral_norm(): return normed(nn.utils.parametrizations, "spectral_norm")


def broken():
    raise RuntimeError("no luck")
"""


def seeded(name, shape):
    """Values that depend on the name alone, of a size that keeps activations near 1."""
    values = np.random.RandomState(zlib.crc32(name.encode())).standard_normal(shape)
    if len(shape) > 1:
        values /= np.sqrt(np.prod(shape[1:]))
    else:
        values = 0.1 * values + name.endswith("weight")
    return torch.tensor(values, dtype=torch.float32)


@pytest.fixture
def recorded():
    """A small network of another project: its tensors' names and shapes, in order, and the velocity that the
    project's own code gave with `seeded` weights and input."""

    def read(name):
        record = json.loads((Path(__file__).parent / "recorded" / f"{name}.json").read_text())
        shape = record["shape"]
        return SimpleNamespace(
            shape=tuple(shape[1:]),
            weights={key: seeded(key, size) for key, size in record["tensors"].items()},
            t=torch.tensor(record["t"]),
            x=seeded("x", shape) * np.sqrt(np.prod(shape[1:])),
            velocity=torch.tensor(record["velocity"]).view(shape),
        )

    return read


@pytest.fixture
def my_nets(tmp_path, monkeypatch):
    """A user's file of networks in the current folder. Returns its names, without importing it."""
    (tmp_path / "my_nets.py").write_text(NETWORKS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DSRF_TRUST_CODE", raising=False)
    names = {"__name__": "unimported"}
    exec(NETWORKS, names)
    torch.manual_seed(0)
    yield SimpleNamespace(**names)
    sys.modules.pop("my_nets", None)


@pytest.fixture
def messages():
    heard = []
    with reporting_to(lambda event: heard.append(event) if isinstance(event, Message) else None):
        yield heard


VOICE = """
import torch
from torch import nn

STD = torch.tensor([0.3, 0.5, 0.7, 0.2])


class Net(nn.Module):
    # The exact flow to a normal distribution around the prior plus the speaker's offset.

    def __init__(self):
        super().__init__()
        self.offsets = nn.Embedding.from_pretrained(torch.arange(12.0).view(3, 4) / 6 - 1, freeze=False)
        self.log_std = nn.Parameter(STD.log())
        self.extra = nn.Parameter(torch.zeros(4, 1))

    def forward(self, prior, x, speaker, t, valid):
        mean, t = prior + self.offsets(speaker)[:, :, None], t[:, None, None]
        variance = (2 * self.log_std).exp()[:, None]
        gain = (t * variance - (1 - t)) / (t**2 * variance + (1 - t) ** 2)
        return mean + (gain + self.extra) * (x - t * mean)
"""


@pytest.fixture
def voice(tmp_path, monkeypatch):
    """A speech decoder with a closed form, its weights and its conditions, in the current folder."""
    (tmp_path / "voice.py").write_text(VOICE)
    monkeypatch.chdir(tmp_path)
    exec(VOICE, names := {})
    network = names["Net"]()
    torch.save(network.state_dict(), "voice.pt")

    def conditions(count, length, seed=0):
        random = np.random.default_rng(seed)
        valid = np.arange(length) < random.integers(length // 2, length + 1, count)[:, None]
        prior = random.standard_normal((count, 4, length), np.float32)
        return {"prior": prior, "speaker": random.integers(3, size=count), "valid": valid}

    def exact(noise, prior, speaker, valid):
        mean = prior + network.offsets.weight.detach().numpy()[speaker][:, :, None]
        return np.where(valid[:, None], mean + names["STD"].numpy()[:, None] * noise, 0)

    np.savez("conditions.npz", **conditions(200, 12))
    flags = {"shape": "4,T", "call": "prior,x,speaker,t,valid", "mask": "valid", "given": "conditions.npz"}
    yield SimpleNamespace(network=network, Net=names["Net"], conditions=conditions, exact=exact, flags=flags)
    sys.modules.pop("voice", None)


@pytest.fixture
def quick(monkeypatch):
    """Leaves out the trials that start a process and trace the network."""
    monkeypatch.setattr("dsrf.api.importing.try_elsewhere", lambda model: None)
