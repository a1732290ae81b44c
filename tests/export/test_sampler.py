import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from dsrf.errors import InputError
from dsrf.progress import reporting_to
from dsrf_cli.options import listed
from dsrf_export import Sampler
from dsrf_export.serve import runtime
from dsrf_export.serve.sampler import feeds_for

without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU is present")


@pytest.fixture
def sampler_of(exported):
    return lambda name, **options: Sampler(exported(name, steps=1).path, **{"threads": 1} | options)


@pytest.mark.parametrize("batch_size", [1, 7, None])
@pytest.mark.parametrize("name", ["points", "classes", "unet"])
def test_a_seed_gives_pytorchs_samples_at_any_batch_size(models, sampler_of, name, batch_size):
    samples = sampler_of(name).sample(23, seed=2**40 + 1, batch_size=batch_size)
    expected = models[name].sample(23, seed=2**40 + 1)
    assert samples.dtype == expected.dtype
    np.testing.assert_allclose(samples.astype(float), expected, atol=5e-4 if name == "points" else 1)


@pytest.mark.parametrize(
    ("label", "cycle"),
    [(None, (0, 1, 2)), ("dog", (1,)), (0, (0,)), ("7", (2,)), (["1", "cat", np.int64(2)], (1, 0, 2)), (3, (3,))],
)
def test_rows_take_the_named_classes_in_turn(models, sampler_of, label, cycle):
    model = models["classes"]
    expected = model.generator(1)(model.noise(0, range(8)), {"label": torch.tensor((cycle * 8)[:8])})
    samples = sampler_of("classes").sample(8, label=label, batch_size=5)
    np.testing.assert_allclose(samples.astype(float), expected, atol=1)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("points", {"count": 0}, "count is 0"),
        ("points", {"count": 2**32}, "must be below"),
        ("points", {"count": 2.5}, "whole number"),
        ("points", {"seed": -1}, "seed is -1"),
        ("points", {"batch_size": 0}, "batch size is 0"),
        ("points", {"label": 0}, "no classes"),
        ("classes", {"label": "dgo"}, "such as dog"),
        ("classes", {"label": 4}, "from 0 to 2"),
        ("classes", {"label": -1}, "from 0 to 2"),
        ("classes", {"label": []}, "empty"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_batch(sampler_of, name, arguments, message):
    with pytest.raises(InputError, match=message):
        sampler_of(name).batches(**{"count": 4} | arguments)


def test_no_seed_means_0_and_is_pointed_out_once_and_none_means_fresh_noise(models, sampler_of, recwarn):
    for source in (sampler_of("points"), models["points"].with_spec()):
        expected = source.sample(3, seed=0)
        assert np.array_equal(source.sample(3, seed=0), expected) and np.array_equal(source.sample(3), expected)
        assert len(np.unique([source.sample(1, seed=None)[0, 1] for _ in range(3)])) == 3 and not recwarn
        with pytest.warns(UserWarning, match="seed=None") as caught:
            assert all(np.array_equal(source.sample(3), expected) for _ in range(3))
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("text", "items"),
    [("b, c", ["b, c"]), ("b,c", ["b", "c"]), ("a, b, c,0, x,y,z", ["a", "b, c", "0", "x,y,z"]), ("x,y,", ["x", "y"])],
)
def test_a_class_may_have_commas_in_its_name(text, items):
    assert listed(text, ["a", "b", "c", "b, c", "x,y,z"]) == items


@pytest.mark.parametrize("name", ["points", "unet"])
def test_eight_threads_get_what_one_gets(exported, name):
    sampler = Sampler(exported(name, steps=3).path, threads=2)

    def draw(seed):
        return sampler.sample(5 + seed % 7, seed, batch_size=4)

    alone = list(map(draw, range(32)))
    with ThreadPoolExecutor(8) as pool:
        for ours, expected in zip(pool.map(draw, range(32)), alone, strict=True):
            np.testing.assert_array_equal(ours, expected)


def python(script, *arguments):
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_sampling_imports_only_numpy_and_onnxruntime(exported, tmp_path):
    script = """
import sys, numpy, onnxruntime, zoneinfo  # The last loads a module that the standard list lacks.
before = set(sys.modules)
from dsrf_export import Sampler, write_samples
write_samples(Sampler(sys.argv[1]).batches(3), 3, sys.argv[2])
print(*sorted({name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names))
"""
    loaded = python(script, exported("points", steps=1).path, tmp_path / "rows.csv").split()
    assert set(loaded) - {"numpy"} == {"dsrf", "dsrf_export"}


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="peak memory is read from /proc")
def test_100_000_images_hold_level_memory(exported, tmp_path):
    script = """
import re, sys
from dsrf_export import Sampler, write_samples
sampler = Sampler(sys.argv[1], threads=1)
for count in (2_000, 100_000):
    write_samples(sampler.batches(count), count, sys.argv[2], overwrite=True)
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    few, many = map(int, python(script, exported("classes", steps=1).path, tmp_path / "images.npy").split())
    images = np.load(tmp_path / "images.npy", mmap_mode="r")
    assert len(images) == 100_000
    assert (many - few) * 1024 < images.nbytes / 10


def test_what_is_not_a_samplers_file_is_refused_by_name(exported, tmp_path):
    source, path = exported("points", steps=1).path, tmp_path / "model.onnx"

    def refuses(message):
        with pytest.raises(InputError, match=message):
            Sampler(path)

    refuses("no export at")
    for content in (b"", b"<html>", source.read_bytes()[:5000]):
        path.write_bytes(content)
        refuses("cut off or not an ONNX file")
    file = onnx.load(source)
    newer = json.dumps(json.loads(file.metadata_props[0].value) | {"version": 99})
    for text, message in (
        (newer, "Upgrade dsrf"),
        ("{", "damaged"),
        ('{"version": 1}', "damaged"),
        (None, "not a dsrf"),
    ):
        onnx.helper.set_model_props(file, {"dsrf": text} if text else {})
        onnx.save(file, path)
        refuses(message)
    path.write_bytes(exported("points", velocity=True).path.read_bytes())
    refuses("without --velocity")


@pytest.mark.parametrize("device", ["mps", "cuda:x", "cpu:0", ""])
def test_an_unknown_device_is_refused(sampler_of, device):
    with pytest.raises(InputError, match="Use auto, cpu"):
        sampler_of("points", device=device)


@without_gpu
@pytest.mark.parametrize("device", ["cuda", "cuda:1", "tensorrt"])
def test_a_gpu_that_is_not_there_is_an_error(sampler_of, device):
    with pytest.raises(InputError, match="--device cpu"):
        sampler_of("points", device=device)
    assert sampler_of("points", device="auto").provider == "CPUExecutionProvider"


def test_a_provider_that_is_listed_but_dropped_is_noticed(sampler_of, monkeypatch, capfd):
    real = onnxruntime.InferenceSession
    sampler_of("points")
    monkeypatch.setattr(runtime, "_has_cuda_driver", lambda: True)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: sys.stdout.write("Failed to load libcudnn"), raising=False)
    monkeypatch.setattr(
        onnxruntime, "InferenceSession", lambda graph, options, *_, **__: real(graph, options, ["CPUExecutionProvider"])
    )
    with pytest.raises(InputError, match=r"did not load \(Failed to load libcudnn\)"):
        sampler_of("points", device="cuda")
    messages = []
    with reporting_to(messages.append):
        assert sampler_of("points", device="auto").provider == "CPUExecutionProvider"
    assert [message.warning for message in messages] == [True]
    assert capfd.readouterr() == ("", "")


def test_io_binding_gives_the_same_rows(sampler_of):
    sampler = sampler_of("classes")
    expected = sampler.sample(9, batch_size=4)
    sampler._session.on_gpu = True
    np.testing.assert_array_equal(sampler.sample(9, batch_size=4), expected)


@pytest.mark.skipif(
    not torch.cuda.is_available() or "CUDAExecutionProvider" not in onnxruntime.get_available_providers(),
    reason="needs a GPU and onnxruntime-gpu",
)
def test_cuda_gives_the_cpus_samples(sampler_of):
    sampler = sampler_of("unet", device="cuda")
    assert sampler.provider == "CUDAExecutionProvider"
    np.testing.assert_allclose(sampler.sample(9).astype(float), sampler_of("unet").sample(9), atol=1)


def test_on_a_gpu_the_next_noise_is_drawn_while_a_batch_runs(sampler_of, monkeypatch):
    sampler, second_begun = sampler_of("points"), threading.Event()
    expected, run = sampler.sample(6, batch_size=3), sampler._session.run

    def feeds(metadata, seed, rows, classes):
        if rows.start:
            second_begun.set()
        return feeds_for(metadata, seed, rows, classes)

    monkeypatch.setattr("dsrf_export.serve.sampler.feeds_for", feeds)
    monkeypatch.setattr(sampler._session, "on_gpu", True)
    monkeypatch.setattr(sampler._session, "run", lambda feeds: run(feeds) if second_begun.wait(10) else None)
    assert np.array_equal(sampler.sample(6, batch_size=3), expected)
