"""Checks the C++ example against dsrf's sampler, from the same noise and made-up inputs: compare.py PROGRAM MODEL"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dsrf_export import Sampler
from dsrf_export.serve.noise import draw_source

COUNT, SEED = 8, 0


def main(program: str, model: str) -> None:
    sampler, random = Sampler(model), np.random.default_rng(SEED)
    inputs = {one.name: (2 * random.random((COUNT, *one.shape))).astype(one.dtype) for one in sampler.metadata.inputs}
    given = {name: values for name, values in inputs.items() if name != "label"}
    expected = sampler.sample(1 if given else COUNT, SEED, inputs.get("label"), given=given or None)
    inputs["noise"] = draw_source(sampler.metadata.source, sampler.metadata.shape, SEED, range(COUNT))
    with tempfile.TemporaryDirectory() as folder:
        for name, values in inputs.items():
            values.tofile(Path(folder, name))
        files, out = [f"{name}={Path(folder, name)}" for name in inputs], Path(folder, "samples.bin")
        subprocess.run([program, model, str(COUNT), out, *files], check=True)
        found = np.fromfile(out, expected.dtype).reshape(expected.shape)
    gap = np.abs(found.astype(float) - expected).max()
    print(f"The largest difference is {gap:g}, where the samples have a std of {expected.std():.3g}.")
    sys.exit(int(gap > (1 if expected.dtype == np.uint8 else 1e-4 * expected.std())))


if __name__ == "__main__":
    main(*sys.argv[1:])
