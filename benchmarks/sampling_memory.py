"""Peak memory while an export's images stream to disk: python benchmarks/sampling_memory.py (Linux)

The peer gathers every sample in one array, then saves it. Each run has its own process, which never imports torch.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dsrf_export import Sampler, write_samples

COUNTS = (1_000, 100_000)
WAYS = {".npy": "out.npy", ".npz": "out.npz", "folder of PNGs": "out", "peer: one array, then numpy.save": "peer"}


def sample(export: str, count: int, out: Path) -> None:
    sampler = Sampler(export, threads=1)
    if out.name == "peer":
        np.save(out, sampler.sample(count))
    else:
        write_samples(sampler.batches(count), count, out)
    # ru_maxrss would start at the peak of the parent, which holds torch.
    print(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_megabytes(export: Path, count: int, name: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, export, str(count), Path(folder, name)]
        return int(subprocess.check_output(command)) * 1024 / 1e6


def main() -> None:
    from _harness import report

    from dsrf.models.model import Model
    from dsrf.models.networks import Mlp
    from dsrf.models.spaces import Images
    from dsrf.models.spec import ModelSpec
    from dsrf_export import export_onnx

    model = Model(ModelSpec(Mlp(width=32, depth=1), Images(channels=1, height=28, width=28)))
    with tempfile.TemporaryDirectory() as folder:
        export = export_onnx(model, Path(folder, "model.onnx")).path
        peaks = {way: [peak_megabytes(export, count, name) for count in COUNTS] for way, name in WAYS.items()}
    *_, (_, peer) = peaks.values()
    header = ["28 x 28 images to", *(f"peak at {count:,}" for count in COUNTS), "share of the peer's peak"]
    report(
        header, [[way, f"{few:.0f} MB", f"{many:.0f} MB", f"{many / peer:.2f}"] for way, (few, many) in peaks.items()]
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        sample(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
    else:
        main()
