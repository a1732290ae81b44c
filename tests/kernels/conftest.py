import hashlib
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
from enum import IntEnum
from pathlib import Path

import pytest
import torch

from dsrf.kernels import dispatch

CPP, SHIM = Path(__file__).parents[2] / "cpp", Path(__file__).parent / "shim"
COMPILER = ["g++", "-std=c++17", "-pthread", "-fPIC", "-fvisibility=hidden"]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


@pytest.fixture(scope="session")
def native_cpu():
    """Runs a kernel of the installed extension, by name."""
    if os.environ.get("DSRF_BUILD") == "none" or sys.platform == "win32":
        pytest.skip("the extension is not built")
    return lambda name, arguments: dispatch.KERNELS[name].native(*arguments)


@pytest.fixture(scope="session")
def native_cuda(native_cpu):
    if not torch.cuda.is_available():
        pytest.skip("no GPU")

    def run(name, arguments):
        moved = dispatch.copies(arguments, "cuda")
        native_cpu(name, moved)
        copy_back(arguments, moved)

    return run


@pytest.fixture(scope="session")
def cuda_on_host(request, tmp_path_factory):
    """Runs a kernel of cpp/cuda.cu on the host, under the address and undefined-behaviour sanitizers."""
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the shim needs g++ on Linux")
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(libraries[0]).is_absolute():
        pytest.skip("g++ has no address sanitizer here")
    cache = getattr(request.config, "cache", None)
    folder = build_shim(cache.mkdir("cuda-shim") if cache else tmp_path_factory.mktemp("shim"))
    variables = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0", "PYTHONPATH": str(folder)}
    command = [sys.executable, SHIM / "worker.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | variables) as worker:

        def run(name, arguments):
            pickle.dump((name, [plain(value) for value in arguments]), worker.stdin)
            worker.stdin.flush()
            assert worker.stdout.peek(1), "the worker died: see the sanitizer's report on stderr"
            copy_back(arguments, pickle.load(worker.stdout))

        yield run


def build_shim(root):
    import pybind11

    sources = sorted(path for path in [*CPP.rglob("*"), *SHIM.glob("*.*"), Path(__file__)] if path.is_file())
    folder = root / hashlib.sha256(b"".join([sys.version.encode(), *map(Path.read_bytes, sources)])).hexdigest()[:16]
    if not (folder / "_native.so").exists():
        folder.mkdir(exist_ok=True)
        includes = [f"-I{path}" for path in (SHIM, CPP, pybind11.get_include(), sysconfig.get_path("include"))]
        for step in (
            ["-c", CPP / "bindings.cpp"],
            ["-g1", *SANITIZE, "-c", SHIM / "host.cpp"],
            ["-shared", *SANITIZE, "bindings.o", "host.o", "-o", "_native.so"],
        ):
            subprocess.run([*COMPILER, *includes, *step], cwd=folder, check=True)
    return folder


def plain(value):
    return value.numpy() if isinstance(value, torch.Tensor) else int(value) if isinstance(value, IntEnum) else value


def copy_back(arguments, results):
    for argument, result in zip(arguments, results, strict=True):
        if isinstance(argument, torch.Tensor):
            argument.copy_(torch.as_tensor(result))
