import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from safetensors.numpy import load_file

import dsrf

os.environ["HF_HUB_OFFLINE"] = "1"  # A test that would download fails here too, and not only where there is no network.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DSRF_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path_factory.mktemp("hub")))
        yield


@pytest.fixture(scope="session")
def shared_data():
    """Public images that may lie beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def tiny():
    """Settings for the smallest run that has every stage."""
    return Path(__file__).parent / "tiny.toml"


@pytest.fixture(scope="session")
def trained_folder(tiny, tmp_path_factory):
    return dsrf.train(dsrf.Run(tmp_path_factory.mktemp("trained"), "cpu"), tiny).parents[1]


@pytest.fixture
def trained(trained_folder, tmp_path):
    """A run of its own that has a base model. It is a copy, so every use also shows that a run can be moved."""
    return dsrf.Run(shutil.copytree(trained_folder, tmp_path / "run"), "cpu")


@pytest.fixture
def messages():
    """The sentences that the library reports during the test."""
    heard = []
    with dsrf.reporting_to(lambda event: isinstance(event, dsrf.Message) and heard.append(event.text)):
        yield heard


@pytest.fixture
def signal_at():
    """A context in which this process gets a signal once a task has done so much."""

    def at(task, done, number=signal.SIGTERM):
        def listen(event):
            if isinstance(event, dsrf.Progress) and event.task == task and event.done == done and not event.closed:
                signal.raise_signal(number)

        return dsrf.reporting_to(listen)

    return at


@pytest.fixture(scope="session")
def read_pairs():
    """Reads a coupling as the documented format says, without dsrf."""

    def read(folder):
        shards = [load_file(path) for path in sorted(folder.glob("*.safetensors"))]
        return {name: np.concatenate([shard[name] for shard in shards]) for name in shards[0]}

    return read


@pytest.fixture
def small_resnet(monkeypatch):
    """A ResNet with random weights in place of each download. Returns it as it was before dsrf changed it."""
    import timm

    def create(*arguments, **keywords):
        torch.manual_seed(0)
        network = timm.models.ResNet(
            timm.models.resnet.BasicBlock, (1,) * 4, 0, channels=(8,) * 4, zero_init_last=False
        )
        network(torch.randn(4, 3, 32, 32))  # Gives the normalisations statistics of their own.
        return network.eval()

    monkeypatch.setattr(timm, "create_model", create)
    return create()


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the report's figures takes most of a tiny run's time."""
    monkeypatch.setattr("dsrf.pipeline.reporting.write_report", lambda content, folder: folder / "report.html")
