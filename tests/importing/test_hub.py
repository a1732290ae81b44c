"""The hub is a folder here, behind stand-ins for huggingface_hub's two download functions."""

import fnmatch
import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from dsrf.errors import InputError
from dsrf.importing import ImportSettings, read_checkpoint

huggingface_hub = pytest.importorskip("huggingface_hub")
diffusers = pytest.importorskip("diffusers")
errors = huggingface_hub.errors
COMMIT = "c0ffee" * 6 + "0123"


class NotFound(Exception):
    response = SimpleNamespace(status_code=404)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    remote, cache = tmp_path / "remote", tmp_path / "cache" / COMMIT
    hub = SimpleNamespace(remote=remote, cache=cache, revisions=[])

    def fetch(repo, file, revision):
        assert (repo, revision) == ("owner/model", COMMIT)
        if not (remote / file).is_file():
            raise errors.EntryNotFoundError(file)
        (cache / file).parent.mkdir(parents=True, exist_ok=True)
        return shutil.copy(remote / file, cache / file)

    def snapshot(repo, revision, allow_patterns):
        hub.revisions.append(revision)
        for file in (path.relative_to(remote).as_posix() for path in remote.rglob("*")):
            if any(fnmatch.fnmatch(file, pattern) for pattern in allow_patterns):
                fetch(repo, file, COMMIT)
        return str(cache)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fetch)
    monkeypatch.setattr(huggingface_hub, "snapshot_download", snapshot)
    monkeypatch.chdir(tmp_path)
    blocks = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",), "block_out_channels": (8,)}
    unet = diffusers.UNet2DModel(sample_size=4, norm_num_groups=4, layers_per_block=1, **blocks)
    diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler()).save_pretrained(remote, safe_serialization=False)
    (remote / "pipeline.py").write_text("raise SystemExit")
    return hub


def test_a_name_gives_the_model_of_its_folder_and_fetches_no_code(hub):
    model, t, x = read_checkpoint("owner/model", ImportSettings(revision="v2")), torch.rand(2), torch.randn(2, 3, 4, 4)
    assert_close(model(t, x), read_checkpoint(hub.remote)(t, x))
    assert {path.suffix for path in hub.cache.rglob("*.*")} == {".json", ".bin"}
    assert hub.revisions == ["v2"]
    assert model.spec.lineage[0].items() >= {"hub": "owner/model", "revision": COMMIT}.items()


def test_a_file_on_the_hub_may_be_a_factorys_checkpoint(hub, my_nets):
    net, t, x = my_nets.Net().eval(), torch.rand(3), torch.randn(3, 2)
    torch.save(net.state_dict(), hub.remote / "last.pt")
    settings = ImportSettings("my_nets:Net", (2,))
    assert_close(read_checkpoint("owner/model:last.pt", settings)(t, x), net(t, x))
    with pytest.raises(InputError, match=r"has no file best\.pt"):
        read_checkpoint("owner/model:best.pt", settings)


def test_a_text_pipeline_is_refused_before_its_weights_are_fetched(hub):
    index = {"_class_name": "StableDiffusionPipeline", "vae": ["diffusers", "AutoencoderKL"]}
    index["text_encoder"] = ["transformers", "CLIPTextModel"]
    (hub.remote / "model_index.json").write_text(json.dumps(index))
    with pytest.raises(InputError, match="StableDiffusionPipeline"):
        read_checkpoint("owner/model")
    assert not list(hub.cache.rglob("*.bin"))


@pytest.mark.parametrize("path", ["remote/typo", "runs/last.pt", "./owner/model", "a/b/c", "model"])
def test_a_mistyped_path_is_not_sent_to_the_hub(hub, path):
    with pytest.raises(InputError, match="No such file"):
        read_checkpoint(path)
    assert not hub.revisions


@pytest.mark.parametrize(
    ("kind", "cause", "message"),
    [
        (errors.GatedRepoError, None, "is gated"),
        (errors.RepositoryNotFoundError, None, "no such model"),
        (errors.RevisionNotFoundError, None, "Check --revision"),
        (errors.LocalEntryNotFoundError, NotFound(), "no such model"),
        (errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled(), "HF_HUB_OFFLINE"),
        (errors.LocalEntryNotFoundError, ConnectionError("No route"), "No route. Check the connection"),
    ],
)
def test_a_model_that_cannot_be_fetched_is_explained(hub, monkeypatch, kind, cause, message):
    def fail(*arguments, **keywords):
        raise kind.__new__(kind) from cause  # Its constructor wants an HTTP response.

    monkeypatch.setattr(huggingface_hub, "snapshot_download", fail)
    with pytest.raises(InputError, match=message):
        read_checkpoint("owner/model")


def test_a_lerobot_policy_comes_with_its_processors(hub):
    shutil.rmtree(hub.remote)
    runpy.run_path(str(Path(__file__).with_name("test_lerobot.py")))["saved"](hub.remote)
    assert read_checkpoint("owner/model").spec.space == read_checkpoint(hub.remote).spec.space
