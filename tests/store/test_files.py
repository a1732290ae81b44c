import json
import pickle
import re
import subprocess
import sys

import pytest
import torch

import dsrf
from dsrf.store.atomic import replacing
from dsrf.store.formats import DamagedFileError, Format
from dsrf.store.tensors import read_tensors, write_tensors


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as temporary:
        temporary.write_text(str(1 / 0))
    assert [(entry.name, entry.read_text()) for entry in tmp_path.iterdir()] == [("file", "old")]


def test_no_flipped_byte_of_a_tensor_file_changes_what_is_read(tmp_path):
    path, form = tmp_path / "file.safetensors", Format("test", 1)
    write_tensors(path, form, {"a": torch.arange(3.0)}, {"step": 7})
    content, refused = path.read_bytes(), 0
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            tensors, description = read_tensors(path, form)
        except dsrf.InputError:
            refused += 1
        else:
            assert (tensors["a"].tolist(), description["step"]) == ([0, 1, 2], 7)
    assert refused > 0.9 * len(content)


@pytest.mark.parametrize(
    "name", ["run.json", "plan.json", "config.toml", "pairs/reflow-1/manifest.json", "models/base.safetensors"]
)
def test_a_newer_format_is_refused_by_name(trained, name):
    dsrf.generate_pairs(trained)
    path = trained.folder / name
    content = re.sub(rb'(version(\\?":| =) )\d', rb"\g<1>9", path.read_bytes())
    path.write_bytes(content)
    with pytest.raises(dsrf.InputError, match=f"{path.name} has .* version 9.*Upgrade"):
        dsrf.generate_pairs(trained)
    assert path.read_bytes() == content


def test_the_error_for_a_damaged_file_can_be_sent_to_another_rank(tmp_path):
    error = DamagedFileError(tmp_path, "it is missing")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_a_manifest_cannot_point_outside_its_folder(trained):
    path = dsrf.generate_pairs(trained) / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["shards"][0]["file"] = "../../models/base.safetensors"
    path.write_text(json.dumps(manifest))
    dsrf.generate_pairs(trained)
    assert trained.model_path("base").exists()


@pytest.mark.parametrize(("work", "command"), [("pairs/reflow-1", dsrf.generate_pairs), (".", dsrf.train)])
def test_a_second_writer_is_refused_until_the_first_is_dead(trained, work, command):
    hold = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"
    arguments = [sys.executable, "-c", hold, trained.folder / work / ".lock"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with pytest.raises(dsrf.InputError, match="Another dsrf process"):
            command(trained)
        first.kill()
    assert command(trained).exists()
