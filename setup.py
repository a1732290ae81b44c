"""Declares the packages, and builds the extension with ninja.

The variable DSRF_BUILD says what to build:
    auto  (the default) CPU and CUDA kernels if nvcc is on the PATH and works, else the CPU kernels
    cuda  both, or fail
    cpu   the CPU kernels
    none  no extension, so the PyTorch kernels run (the default on Windows)
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, find_namespace_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("cpp")
ROOTS = {"dsrf": ".", "dsrf_cli": "cli", "dsrf_export": "export"}

BUILD = os.environ.get("DSRF_BUILD") or ("none" if sys.platform == "win32" else "auto")
if BUILD not in ("auto", "cuda", "cpu", "none"):
    sys.exit(f"DSRF_BUILD is '{BUILD}'. Set it to auto, cuda, cpu or none.")

# No -march: cpu.cpp picks its instruction set at run time. Without fused multiply-adds, all of them round alike.
KERNEL_FLAGS = ["-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
# Machine code from Turing, the oldest GPU that CUDA 13 knows, to Hopper, and PTX for later ones. PTX alone would not
# do: a driver refuses that of a newer toolkit, and a cluster's driver is often the older of the two.
CUDA_TARGETS = "-gencode=arch=compute_75,code=[sm_75,sm_80,sm_90,compute_75]"
CUDA_FLAGS = ["-std=c++17", "-O3", CUDA_TARGETS, "-Xcompiler=-fPIC,-fvisibility=hidden"]


class NinjaBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        nvcc = None if BUILD == "cpu" else shutil.which("nvcc")
        if nvcc and self.build_with_ninja(target, nvcc):
            print("dsrf: built the CPU and CUDA kernels.")
            return
        why = "nvcc failed" if nvcc else "DSRF_BUILD is cpu" if BUILD == "cpu" else "nvcc is not on the PATH"
        if BUILD == "cuda":
            raise CompileError(f"DSRF_BUILD is cuda, but {why}.")
        if not self.build_with_ninja(target, None):
            raise CompileError(
                "The extension did not compile. Install a C++17 compiler and Python's headers, or set "
                "DSRF_BUILD=none to use the slower PyTorch kernels."
            )
        print(f"dsrf: built the CPU kernels only, because {why}.", file=sys.stderr)

    def build_with_ninja(self, target: Path, nvcc: str | None) -> bool:
        import ninja

        folder = Path(self.build_temp)
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "build.ninja").open("w") as file:
            writer = ninja.Writer(file)
            for output, (inputs, command) in build_steps(nvcc).items():
                rule = output.replace(".", "_")
                headers = {"depfile": "$out.d", "deps": "gcc"} if output.endswith(".o") else {}
                line = ninja.escape(shlex.join(command)) + (" -MD -MF $out.d -c" if headers else "") + " $in -o $out"
                writer.rule(rule, line, **headers)
                writer.build(output, rule, inputs)
        if subprocess.run([shutil.which("ninja") or Path(ninja.BIN_DIR, "ninja"), "-C", folder]).returncode:
            return False
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(folder / "native.so", target)
        return True


def build_steps(nvcc: str | None) -> dict[str, tuple[list[str], list[str]]]:
    """For each file to make, its inputs and its command."""
    import pybind11

    compiler = shlex.split(os.environ.get("CXX", "c++"))
    openmp = ["-fopenmp"] if has_gnu_openmp(compiler) else []
    common = [*compiler, "-std=c++17", "-fPIC", "-fvisibility=hidden", *openmp]
    includes = [f"-I{path}" for path in (pybind11.get_include(), sysconfig.get_path("include"))]
    source = SOURCES.resolve()
    steps = {
        "cpu.o": ([f"{source}/cpu.cpp"], [*common, *KERNEL_FLAGS]),
        "bindings.o": ([f"{source}/bindings.cpp"], [*common, "-O1", *includes, *(["-DDSRF_CUDA"] if nvcc else [])]),
    }
    if nvcc:
        steps["cuda.o"] = ([f"{source}/cuda.cu"], [nvcc, *CUDA_FLAGS])
        # nvcc links its runtime statically, so the extension also loads where there is no CUDA.
        link = [nvcc, "-shared", *CUDA_FLAGS, *(f"-Xcompiler={flag}" for flag in openmp)]
    else:
        link = [*compiler, "-shared", *openmp, *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else [])]
    return {**steps, "native.so": (list(steps), link)}


def has_gnu_openmp(compiler: list[str]) -> bool:
    """Only GCC's runtime is the one that PyTorch loads. A second runtime in the process would fight it, or abort."""
    if sys.platform != "linux" or not shutil.which(compiler[0]):
        return False
    probe = subprocess.run([*compiler, "-fopenmp", "-dM", "-E", "-x", "c++", os.devnull], capture_output=True)
    return b"_OPENMP" in probe.stdout and b"__clang__" not in probe.stdout


sources = sorted(str(path) for path in SOURCES.glob("*.cpp"))
# Folders of data, such as the report's templates, count as packages too.
packages = [name for top, root in ROOTS.items() for name in find_namespace_packages(root, include=[top, f"{top}.*"])]
setup(
    packages=packages,
    package_dir={top: Path(root, top).as_posix() for top, root in ROOTS.items()},
    package_data={"": ["py.typed", "*.toml", "*.html", "*.css"]},
    ext_modules=[] if BUILD == "none" else [Extension("dsrf.kernels._native", sources)],
    cmdclass={"build_ext": NinjaBuild},
)
