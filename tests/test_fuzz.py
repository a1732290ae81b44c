"""Whatever text or stored header dsrf's own parsers meet, they take it or raise InputError."""

import copy
import json
import random
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnx
import pytest
import safetensors
import safetensors.numpy

import dsrf
from dsrf.data.condition_files import array_names
from dsrf.importing.options import ImportSettings, split_shapes
from dsrf.importing.schedulers import read_diffusion
from dsrf.models.files import read_spec
from dsrf.models.networks import External
from dsrf.models.networks.calling import parse_call
from dsrf.pipeline.stored_plan import read_plan
from dsrf.planning.layers import leaves
from dsrf.planning.planner import make_plan
from dsrf.settings import parse, to_record, to_table
from dsrf_cli.options import changes
from dsrf_export.serve.metadata import Metadata
from dsrf_export.serve.sampler import default_batch_size

pytestmark = pytest.mark.filterwarnings("ignore::SyntaxWarning")

TRIES = 50
FIXTURES = Path(__file__).parent / "fixtures"
# No piece is a slash or a bare tilde, so that no text names a path outside the test's own folder.
PIECES = [
    *",,,==::..[]{}()'\"-\\ \n\0*#²é\udcff",
    *["0", "1", "2", "-1", "0.5", "1e999", "nan", "inf", "9" * 30, "9" * 5000, "a" * 300, "[" * 2000, "-" * 9000],
    *[
        "none",
        "None",
        "true",
        "[]",
        "{}",
        "{a=1}",
        "{[]}",
        "{[]:1}",
        "[[1]]",
        "1j",
        "b''",
        "...",
        "2024-01-31",
        "~draft",
    ],
]
JUNK = [None, True, -1, 0, 2**70, 0.5, "", "x", [], [None], [[]], ["x", 1], {}, {"name": "x"}, {"x": []}]
SETTINGS = [".".join(key) for key, _ in leaves(make_plan("demo", {}, "cpu")[0].settings)]


def garbled(draw, examples):
    """One of the examples, with up to three stretches replaced."""
    text = draw.choice(examples)
    for _ in range(draw.choice([0, 1, 1, 1, 2, 2, 3])):
        start = draw.choice([0, len(text), draw.randint(0, len(text))])
        text = text[:start] + draw.choice(PIECES) + text[start + draw.choice([0, 0, 1, 99]) :]
    return text


def damaged(draw, record):
    """A copy in which one entry, at any depth, is gone or holds something else."""
    parent = record = copy.deepcopy(record)
    while True:
        key = draw.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key] and draw.random() < 0.75):
            break
        parent = parent[key]
    if draw.random() < 0.2:
        del parent[key]
    else:
        parent[key] = draw.choice(JUNK)
    return record


def a_setting(draw):
    key = draw.choice(SETTINGS)
    key = draw.choice([key, key, key, key.rpartition(".")[0], garbled(draw, [key])])
    make_plan("demo", changes([f"{key}={garbled(draw, ['', '3', 'euler', '1,5'])}"], {}), "cpu")


def a_settings_file(draw):
    examples = ['[train]\niters = 3\n[data]\npath = "gmm"\n', 'network.name = "mlp"\ncompare.a.pairs.count = 9']
    Path("own.toml").write_bytes(garbled(draw, examples).encode(errors="surrogateescape"))
    make_plan("own.toml", {}, "cpu")


def a_call(draw):
    parse_call(call := garbled(draw, ["t,x", "x,mask,t,None,scale=1.5", "sample=x,timestep=t,"]))
    json.dumps(to_record(External(call=call)))


def a_shape(draw):
    shape = garbled(draw, ["3,32,32", "80,T,mu=80,T", "2"])
    parse(ImportSettings, split_shapes({"shape": shape})).space()


def an_import_flag(draw):
    flag = draw.choice(["clip", "range", "null", "observed", "guidance_interval"])
    parse(ImportSettings, {flag: garbled(draw, ["1", "0,1", "a=0,b=1"])})


def a_schedule(draw):
    schedule = draw.choice(["", "linear:", "cosine:"]) + garbled(draw, ["0.0001,0.02,200", "50", "edm"])
    read_diffusion(parse(ImportSettings, {"schedule": schedule, "predicts": "noise"}))


def the_fields_of_episodes(draw):
    given = garbled(draw, ["state[:2],task", "state[-1]", "task[0:1]"])
    dsrf.load_data("demos.npz", target=draw.choice(["action", given]), given=given, history=2)


def the_given_arrays(draw):
    given = garbled(draw, ["goal", "rows.npz:goal", "goal,demos.npz:state"])
    array_names(given) if draw.random() < 0.3 else dsrf.load_data("rows.npz", array="x", given=given)


@pytest.mark.parametrize(
    "attempt",
    [a_setting, a_settings_file, a_call, a_shape, an_import_flag, a_schedule, the_fields_of_episodes, the_given_arrays],
)
def test_text_is_taken_or_refused(attempt, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    rows = np.random.default_rng(0).normal(size=(6, 3))
    np.savez("demos.npz", action=rows, state=-rows, task=np.arange(2), episode_ends=[2, 6])
    np.savez("rows.npz", x=rows, goal=-rows)
    outcomes(attempt)


def rewrite(path, record):
    if path.suffix == ".json":
        path.write_text(json.dumps(record))
    else:
        safetensors.numpy.save_file({}, path, {"dsrf": json.dumps(record)})


def header(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    with safetensors.safe_open(path, "np") as file:
        return json.loads(file.metadata()["dsrf"])


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("format-2/several-inputs/models/base.safetensors", lambda path: to_table(read_spec(path)[0])),
        ("29a72f1/table-given-columns/models/base.safetensors", lambda path: to_table(read_spec(path)[0])),
        ("format-2/several-inputs/pairs/reflow-1/manifest.json", lambda path: dsrf.describe(path.parent)),
        ("format-2/several-inputs/run.json", lambda path: dsrf.Run(path.parent, "cpu").ledger.main_line("models")),
        ("format-2/several-inputs/plan.json", lambda path: read_plan(dsrf.Run(path.parent, "cpu"))),
    ],
)
def test_a_stored_header_is_taken_or_refused(name, read, tmp_path):
    path = shutil.copytree((FIXTURES / name).parent, tmp_path / "copy") / Path(name).name
    record = header(path)

    def attempt(draw):
        rewrite(path, damaged(draw, record))
        read(path)

    outcomes(attempt)


@pytest.mark.parametrize("name", ["format-2/several-inputs", "29a72f1/table-given-columns"])
def test_an_exports_metadata_is_taken_or_refused(name):
    (entry,) = onnx.load(path := FIXTURES / name / "generator.onnx").metadata_props
    record = json.loads(entry.value)

    def attempt(draw):
        metadata = Metadata.from_json(json.dumps(damaged(draw, record)), path)
        return metadata.schema, default_batch_size(metadata), [one.describe() for one in metadata.inputs]

    outcomes(attempt)


def outcomes(attempt):
    """Any other exception fails the test. Both outcomes must occur, or the inputs would test too little."""
    taken = 0
    for seed in range(TRIES):
        with suppress(dsrf.InputError):
            attempt(random.Random(seed))
            taken += 1
    assert 0 < taken < TRIES
