import errno
import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import dsrf
from dsrf.interrupts import Interrupted
from dsrf.store.couplings import Coupling
from dsrf.store.shard_reader import ShardReader

SHARD_A_BATCH = {"resources.save_seconds": 0}


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def twin(run, folder):
    """A copy of `run`. Within one run, a second coupling would copy the pairs of the first."""
    return dsrf.Run(shutil.copytree(run.folder, folder), "cpu")


@pytest.fixture
def sharded(trained):
    return dsrf.generate_pairs(trained, settings=SHARD_A_BATCH)


def test_a_pair_is_the_unperturbed_source_and_its_endpoint(trained, read_pairs):
    folder = dsrf.generate_pairs(trained, settings={"pairs.correction": "search", "seed": 3})
    pairs, model = read_pairs(folder), trained.load()
    solved = dsrf.integrate(model, torch.from_numpy(pairs["x0"]), dsrf.Euler(4), dsrf.Search(), seed=3)
    np.testing.assert_allclose(pairs["x1"], solved.x1, atol=1e-5)
    assert pairs["x0"].dtype == np.float32
    assert (manifest(folder)["model"], manifest(folder)["seed"]) == (model.sha256, 3)


def test_the_manifest_lists_each_shard_with_its_checksum(sharded):
    listed = {shard["file"]: shard["sha256"] for shard in manifest(sharded)["shards"]}
    assert listed == {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in sharded.glob("pairs-*")}
    assert len(listed) == 6


@pytest.mark.parametrize("changes", [{}, {"pairs.solver": "rk45", "pairs.correction": "jitter"}, {"pairs.real": 0.3}])
def test_batch_size_changes_pairs_by_rounding_only(trained, tmp_path, read_pairs, changes):
    small, large = (
        read_pairs(
            dsrf.generate_pairs(
                twin(trained, tmp_path / str(size)), None, {**changes, "pairs.batch_size": size, "pairs.count": 45}
            )
        )
        for size in (7, 64)
    )
    assert len(small["x0"]) == 45
    for name in ("x0", "x1"):
        np.testing.assert_allclose(small[name], large[name], atol=1e-4)


def test_an_interrupted_coupling_resumes_and_extends_bit_for_bit(trained, tmp_path, read_pairs, signal_at):
    whole = read_pairs(dsrf.generate_pairs(twin(trained, tmp_path / "whole")))
    with signal_at("Pairs reflow-1", 32), pytest.raises(Interrupted):
        dsrf.generate_pairs(trained, settings={"pairs.count": 64})
    assert manifest(trained.pairs_path("reflow-1"))["counts"]["pairs"] == 32
    with pytest.raises(dsrf.InputError, match="32 of its 64"):
        dsrf.reflow(trained, "reflow-1")
    dsrf.generate_pairs(trained, settings={"pairs.count": 64})
    np.testing.assert_equal(read_pairs(dsrf.generate_pairs(trained)), whole)


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({"pairs.solver.steps": 5}, "solver.steps: 4 there, 5 now"),
        ({"pairs.correction": "none"}, "correction: project there, none now"),
        ({"pairs.count": 10}, "count: 96 there, 10 now"),
    ],
)
def test_other_settings_are_refused_unless_asked(trained, sharded, read_pairs, changes, shown):
    before = read_pairs(sharded)
    with pytest.raises(dsrf.InputError, match=shown):
        dsrf.generate_pairs(trained, settings=changes)
    np.testing.assert_equal(read_pairs(sharded), before)
    dsrf.generate_pairs(dsrf.Run(trained.folder, "cpu", overwrite=True), settings=changes)
    assert not np.array_equal(read_pairs(sharded)["x1"], before["x1"])
    assert len(read_pairs(sharded)["x1"]) == changes.get("pairs.count", 96)


@pytest.mark.parametrize("command", [dsrf.generate_pairs, dsrf.reflow])
@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_a_damaged_shard_is_named_and_made_again(trained, sharded, read_pairs, messages, harm, command):
    before, shard = read_pairs(sharded), sorted(sharded.glob("pairs-*"))[2]
    content = shard.read_bytes()
    shard.unlink()
    if harm != "remove":
        shard.write_bytes(content[:-1] + (bytes([content[-1] ^ 1]) if harm == "flip" else b""))
    assert dsrf.describe(sharded)["damaged"][0].startswith(shard.name)
    command(trained)
    np.testing.assert_equal(read_pairs(sharded), before)
    assert any(f"{shard} is damaged" in message for message in messages)


def test_a_lost_manifest_is_rebuilt_from_the_shards(trained, sharded):
    before = manifest(sharded)
    (sharded / "manifest.json").write_text("{")
    dsrf.generate_pairs(trained)
    assert manifest(sharded) == before


def test_a_full_disk_is_named_and_leaves_a_folder_that_resumes(trained, tmp_path, read_pairs, monkeypatch):
    whole, write = read_pairs(dsrf.generate_pairs(twin(trained, tmp_path / "whole"))), Path.write_bytes

    def filling(path, content):
        if "0048" in path.name:
            write(path, content[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch, pytest.raises(dsrf.DsrfError, match=r"disk is full.*Free some space"):
        patch.setattr(Path, "write_bytes", filling)
        dsrf.generate_pairs(trained, settings=SHARD_A_BATCH)
    folder = trained.pairs_path("reflow-1")
    assert manifest(folder)["counts"]["pairs"] == 48
    assert not list(folder.glob(".*.partial"))
    np.testing.assert_equal(read_pairs(dsrf.generate_pairs(trained)), whole)


def test_failed_rows_are_counted_and_never_stored(trained, read_pairs, monkeypatch, messages):
    monkeypatch.setattr(
        type(trained.load()), "forward", lambda self, t, x, context: torch.where(x[:, :1] > 0, torch.nan, 0 * x)
    )
    folder = dsrf.generate_pairs(trained, settings={"pairs.solver": "rk45", "pairs.correction": "none"})
    pairs, counts = read_pairs(folder), manifest(folder)["counts"]
    assert (pairs["x0"][:, 0] <= 0).all()
    assert 30 < counts["failed"] == 96 - len(pairs["x0"]) < 66
    assert f"{counts['failed']} of 96 rows" in messages[-1]


def test_real_pairs_end_on_the_data_and_lie_on_the_flow(trained, read_pairs):
    accurate = {
        "pairs.solver": "midpoint",
        "pairs.solver.steps": 40,
        "pairs.batch_size": 96,
        "pairs.correction": "none",
    }
    pairs = read_pairs(dsrf.generate_pairs(trained, settings={**accurate, "pairs.real": 0.25}))
    data = set(np.asarray(dsrf.load_data("checkerboard")).view(np.int64).ravel().tolist())
    assert sum(row in data for row in pairs["x1"].view(np.int64).ravel().tolist()) == 24
    forward = dsrf.integrate(trained.load(), torch.from_numpy(pairs["x0"]), dsrf.Midpoint(40))
    np.testing.assert_allclose(forward.x1, pairs["x1"], atol=1e-2)


def test_the_reader_finds_any_pair_in_any_shard(sharded, read_pairs):
    indices = np.random.default_rng(0).integers(0, 96, 200)
    taken = ShardReader(Coupling.open(sharded)).take(indices)
    np.testing.assert_equal(taken, {name: rows[indices] for name, rows in read_pairs(sharded).items()})


def test_each_round_draws_its_own_noise_and_none_is_the_samplers(trained, sharded, read_pairs):
    dsrf.reflow(trained)
    first, second = read_pairs(sharded)["x0"], read_pairs(dsrf.generate_pairs(trained))["x0"]
    assert not np.isin(first, second).any()
    assert not np.isin(first, trained.load().noise(0, range(96))).any()


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="Open files are listed through /proc.")
def test_hundreds_of_shards_are_each_mapped_once_and_hold_no_file_open(trained):
    folder = dsrf.generate_pairs(trained, settings={"pairs.count": 140, "pairs.batch_size": 1, **SHARD_A_BATCH})
    reader, open_files = ShardReader(Coupling.open(folder)), len(list(Path("/proc/self/fd").iterdir()))
    for _ in range(2):
        reader.take(np.arange(140))
    assert reader._mapped.cache_info().misses == 140
    assert len(list(Path("/proc/self/fd").iterdir())) <= open_files
