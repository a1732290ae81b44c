"""Networks with a call of their own: named inputs, masks, free lengths and observed values."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from typer.testing import CliRunner

import dsrf
from dsrf.importing import ImportSettings, wrap_module
from dsrf.importing.options import split_shapes
from dsrf.settings import parse
from dsrf_cli.main import app
from dsrf_export import Sampler, export_onnx


def cli(command):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def wrap(network, **flags):
    return wrap_module(network, parse(ImportSettings, split_shapes(flags)))


class Recording(nn.Module):
    """Its velocity is 0, and `check` sees its arguments."""

    def __init__(self, check):
        super().__init__()
        self.gain, self.check = nn.Parameter(torch.zeros(())), check

    def forward(self, x, *arguments, **keywords):
        self.check(x, *arguments, **keywords)
        return self.gain * x


def test_a_voice_goes_from_its_checkpoint_to_one_step_at_any_length(voice, quick, no_page):
    cli("import voice.pt --factory voice:Net " + " ".join(f"--{flag} {text}" for flag, text in voice.flags.items()))
    sizes = "pairs.count=512 distill.iters=150 distill.lr=0.03 distill.warmup=0 distill.ema=0 distill.batch_size=32"
    sizes = "".join(f" --set {size}" for size in [*sizes.split(), "eval.count=40"])
    facts = json.loads(cli(f"run --model base --recipe best --trust-code --json{sizes}").stdout)
    gaps = {(one["model"], one["nfe"]): one["value"] for one in facts["scores"] if one["metric"] == "teacher_gap"}
    # In one step the teacher gives the mean, which lies 1 / sqrt(2) as far from a sample as another sample does.
    assert gaps["base", 1] == pytest.approx(0.5**0.5, abs=0.03)
    assert (
        "It is worth at least 20 steps of base" in facts["verdict"]
        and "no conditions were held" not in facts["verdict"]
    )

    session = onnxruntime.InferenceSession("dsrf-run/generator.onnx", providers=["CPUExecutionProvider"])
    assert [(one.name, one.type, one.shape) for one in session.get_inputs()] == [
        ("noise", "tensor(float)", ["batch", 4, "T"]),
        ("prior", "tensor(float)", ["batch", 4, "T"]),
        ("speaker", "tensor(int64)", ["batch"]),
        ("valid", "tensor(bool)", ["batch", "T"]),
    ]
    for length in (3, 50):
        given, noise = voice.conditions(5, length, 1), np.random.default_rng(2).standard_normal((5, 4, length), "f")
        assert np.abs(session.run(None, {"noise": noise, **given})[0] - voice.exact(noise, **given)).max() < 0.06

    np.savez("long.npz", **given)
    cli("sample dsrf-run/generator.onnx --given long.npz --count 2 --out onnx.npy")
    cli("sample --trust-code --given long.npz --count 2 --out torch.npy")
    np.testing.assert_allclose(np.load("onnx.npy"), np.load("torch.npy"), atol=1e-5)

    usage = cli("export --state-dict back.pt --trust-code").output
    assert "x = x + prediction(state x, time 0)\n  x[where valid is 0] = 0" in usage
    (back := voice.Net()).load_state_dict(torch.load("back.pt"), strict=True)
    x, (prior, speaker, valid) = torch.from_numpy(noise), map(torch.from_numpy, given.values())
    own = (x + back(prior, x, speaker, torch.zeros(5), valid)) * valid[:, None]
    np.testing.assert_allclose(own.detach(), session.run(None, {"noise": noise, **given})[0], atol=1e-5)


def test_keywords_constants_dtypes_and_a_second_free_length(tmp_path, messages):
    def check(x, nothing, text, *, time, mask, flag):
        assert nothing is None and flag is False and time.shape == x.shape[:1]
        assert (text.dtype, mask.dtype) == (torch.int32, torch.float32) and mask.shape == x.shape[:2]

    class Speaker(Recording):
        def forward(self, x, nothing, text, **keywords):
            shift = text.float().mean(1)[:, None, None] + keywords["time"][:, None, None].expand(x.shape).cumsum(1)
            return super().forward(x, nothing, text, **keywords) + shift

    np.savez(file := tmp_path / "given.npz", text=np.ones((9, 6), np.int32), mask=np.ones((9, 6)))
    call = "x, None, text, time=t, mask=mask, flag=False"
    model = wrap(Speaker(check), shape=("N", 2, "text=M"), call=call, mask="mask", given=str(file), temperature=0.5)
    assert any("mask=N" in one.text and "text" not in one.text for one in messages)
    given = {"text": np.full((2, 11), 3), "mask": np.arange(4) < [[4], [2]]}
    noise = model.noise(0, range(2), model.spec.batch(given)).numpy()
    for steps, drift in ((1, 0), (2, 0.25)):
        export_onnx(model, tmp_path / f"{steps}.onnx", steps)
        wanted = (0.5 * noise + 3 + drift * np.arange(1, 5)[:, None]) * given["mask"][..., None]
        np.testing.assert_allclose(Sampler(tmp_path / f"{steps}.onnx").sample(1, given=given), wanted, atol=1e-5)


def test_observed_values_come_back_unchanged_and_the_noise_can_be_drawn_inside(tmp_path):
    random = np.random.default_rng(0)
    seen = random.random((6, 3, 40)) < 0.5
    given = {"values": np.where(seen, 100 * random.standard_normal(seen.shape, "f"), np.nan), "seen": seen}
    np.savez(file := tmp_path / "given.npz", **given)
    network = Recording(lambda x, t, values, seen: None)
    model = wrap(network, shape="3,L", call="x,t,values,seen", observed="values,seen", given=str(file), temperature=2)
    export_onnx(model, path := tmp_path / "inside.onnx", noise="inside")
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert [one.name for one in session.get_inputs()] == ["values", "seen"]
    longer = {name: np.tile(rows, 5) for name, rows in given.items()}
    first, second = (sampler.sample(1, given=longer) for sampler in [Sampler(path)] * 2)
    assert (first[longer["seen"]] == longer["values"][longer["seen"]]).all() and (first != second).any()
    assert first[~longer["seen"]].std() == pytest.approx(2, rel=0.08)
    with pytest.raises(dsrf.InputError, match=r"Condition 0 for 'values'.*NaN"):
        model.sample(1, given=given | {"seen": ~seen})


def test_a_network_that_halves_its_length_takes_multiples_and_one_that_ignores_its_mask_is_named(tmp_path, messages):
    class Halving(Recording):
        def forward(self, x, t, mask):
            coarse = nn.functional.avg_pool1d(x, 4).repeat_interleave(4, dim=2)
            return self.gain + x - coarse + x.abs().mean(dim=2, keepdim=True)

    np.savez(file := tmp_path / "given.npz", mask=np.arange(16) < np.arange(8, 16)[:, None, None])
    model = wrap(Halving(None), shape="2,T", call="x,t,mask", mask="mask", given=str(file))
    assert any("depends on how far a row is padded" in one.text for one in messages)
    assert model.sample(1, given=np.ones((1, 24), bool)).shape == (1, 2, 24)
    with pytest.raises(dsrf.InputError, match=r"only multiples of 4. Pad each input that has this axis to 12"):
        model.sample(1, given=np.ones((1, 10), bool))


@pytest.mark.parametrize(
    ("arrays", "flags", "message"),
    [
        ({}, {"given": None}, "takes prior, speaker, valid. Give --given"),
        ({"speaker": None}, {}, "no array named 'speaker', only prior, valid"),
        ({"speaker": np.zeros(7, int)}, {}, "differ in length"),
        ({"speaker": np.array(["a"] * 200)}, {}, "'speaker' is <U1"),
        ({"valid": np.full((200, 12), 0.5)}, {}, "must hold 1 where it is on"),
        ({"valid": np.ones((200, 3, 12))}, {}, "neither broadcasts"),
        ({"prior": np.ones((200, 4, 4)), "valid": np.ones((200, 4))}, {}, "as in --shape prior=4,T"),
        ({}, {"shape": "4,T,prior=5,T"}, "does not fit a row of 'prior'"),
        ({}, {"shape": "4,T,other=M"}, "--shape names 'other'"),
        ({}, {"shape": "4,T,prior=4,12"}, "With T = 11 in place of 12"),
        ({}, {"shape": "5,T", "mask": None}, "length T must come from an input"),
        ({}, {"call": "prior,x,speaker,valid"}, "must name the state as x and the time as t"),
        ({}, {"call": "prior,x=x,t"}, "keywords last"),
        ({}, {"call": "noise,x,t"}, "needs the name 'noise'"),
        ({}, {"call": "prior,x,valid,t,speaker"}, "speaker as int64 of shape \\(\\), the network raised"),
        ({}, {"observed": "speaker,valid"}, "'speaker' has shape"),
        ({}, {"guidance": 2}, "Give --null"),
        ({}, {"null": "speaker=0.5"}, "does not fit integers"),
        ({}, {"null": "other=0"}, "--null other is for no input"),
        ({}, {"clip": 1}, "--clip cannot apply to a network that predicts a flow's velocity"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(voice, arrays, flags, message):
    arrays = voice.conditions(200, 12) | arrays
    np.savez("conditions.npz", **{name: rows for name, rows in arrays.items() if rows is not None})
    with pytest.raises(dsrf.InputError, match=message):
        wrap(voice.network, **voice.flags | flags)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"refine.iters": 5}, "take no masks or free lengths. Give --set refine=none"),
        ({"student": "array-net"}, "Set student=none"),
        ({"tune.enabled": True}, "Tuning needs the real row"),
    ],
)
def test_stages_that_need_real_rows_of_one_size_say_so(voice, quick, settings, message):
    dsrf.import_model(run := dsrf.Run("run", "cpu"), voice.network, **voice.flags)
    with pytest.raises(dsrf.InputError, match=message):
        dsrf.run_all(run, None, settings)


@pytest.mark.parametrize(("call", "name"), [("x,t", "condition"), ("x,t,shift", "shift")])
def test_conditions_of_one_size_need_no_data_and_can_teach_a_student(tmp_path, quick, no_page, call, name):
    class Shift(Recording):
        def forward(self, x, t, shift):
            return self.gain * x + shift

    np.savez(file := tmp_path / "given.npz", shift=np.random.default_rng(0).standard_normal((50, 2), "f"))
    dsrf.import_model(run := dsrf.Run(tmp_path / "run", "cpu"), Shift(None), shape=(2,), call=call, given=file)
    sizes = {"pairs.count": 512, "distill.iters": 100, "distill.batch_size": 64, "distill.ema": 0, "eval.count": 64}
    report = dsrf.run_all(
        run, None, sizes | {"distill.lr": 0.02, "distill.warmup": 0, "student": {"name": "mlp", "width": 32}}
    )
    assert "no conditions were held out" in report.verdict
    rows = run.load().sample(200, given={name: [[1, -1]]})
    np.testing.assert_allclose(rows.mean(axis=0), [1, -1], atol=0.3)
