"""Pairs are begun on one machine and go on at another, where the search's precision "auto" means something else."""

import json
from pathlib import Path

import numpy as np
import pytest

import dsrf
from dsrf.models.files import save_model
from dsrf.models.model import Model
from dsrf.models.networks import Mlp
from dsrf.models.spaces import Images
from dsrf.models.spec import ModelSpec
from dsrf.ode import Euler, Search
from dsrf.ode.corrections import search
from dsrf.pairs.maker import PairMaker
from dsrf.pairs.settings import PairSettings
from dsrf.pairs.writer import write_coupling
from dsrf.store.conflicts import ConflictError
from dsrf.store.couplings import Coupling


@pytest.fixture
def make(tmp_path, monkeypatch):
    model = Model(ModelSpec(Mlp(width=8), Images(1, 2, 2)))
    save_model(model, tmp_path / "model.safetensors")

    def on_a_machine(has_bf16, count, precision="auto"):
        monkeypatch.setattr(search, "has_bf16", lambda device: has_bf16)
        settings = PairSettings(Euler(2), Search(probes=1, precision=precision), count, batch_size=4)
        return write_coupling(PairMaker(model, settings, 0), tmp_path / "pairs", 0, overwrite=False)

    return on_a_machine


def test_pairs_are_extended_and_repaired_on_other_hardware_and_each_shard_records_its_own(make, tmp_path):
    begun = make(has_bf16=True, count=8)
    (begun.folder / begun.shards[0].file).unlink()
    finished = make(has_bf16=False, count=12)
    assert finished.origin == begun.origin
    manifest = json.loads((tmp_path / "pairs" / "manifest.json").read_text())
    assert manifest["correction"]["precision"] == "auto"
    assert [shard["precision"] for shard in manifest["shards"]] == ["fp32", "bf16", "fp32"]


@pytest.mark.parametrize("loses_manifest", [False, True])
@pytest.mark.parametrize(("named", "has_bf16"), [("fp32", True), ("bf16", False)])
def test_auto_goes_on_with_pairs_that_name_a_precision(make, tmp_path, read_pairs, named, has_bf16, loses_manifest):
    begun = make(has_bf16=True, count=4, precision=named)
    first = read_pairs(begun.folder)["x1"]
    if loses_manifest:
        (begun.folder / "manifest.json").unlink()
    finished = make(has_bf16, count=8)
    assert finished.origin == begun.origin
    assert [shard.precision for shard in finished.shards] == [named, "fp32"]
    np.testing.assert_equal(read_pairs(begun.folder)["x1"][:4], first)


def test_a_precision_that_the_first_release_resolved_is_asked_for_as_auto(make):
    assert make(has_bf16=True, count=4, precision="bf16").request["correction"]["precision"] == "bf16"
    first = Coupling.open(Path(__file__).parents[1] / "fixtures/v1/images/pairs/reflow-1")
    assert [record["correction"]["precision"] for record in (first.origin, first.request)] == ["fp32", "auto"]


def test_another_named_precision_is_still_refused(make):
    make(has_bf16=True, count=4, precision="bf16")
    with pytest.raises(ConflictError, match=r"correction\.precision"):
        make(has_bf16=True, count=8, precision="fp32")


def test_ranking_by_gradient_is_refused_for_a_relu_network_before_it_is_trained(tiny, tmp_path):
    settings = {"network": "mlp", "pairs.correction": "search", "pairs.correction.ranking": "gradient"}
    run = dsrf.Run(tmp_path, "cpu")
    with pytest.raises(dsrf.InputError, match="--ranking direct"):
        dsrf.run_all(run, tiny, settings)
    assert not run.model_path("base").exists()
