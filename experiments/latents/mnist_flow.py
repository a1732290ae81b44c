"""A trained latent flow with classes in one step, beside its owner's sampler from the same noise.

    python experiments/latents/mnist_flow.py PROJECT RUN

PROJECT is a checkout of sofia-dominguezc/MNIST-diffusion at 005fc0c.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import onnx
import onnxruntime
import torch

from dsrf.report.gallery import grid

COUNT, GUIDANCE, STEPS = 1000, 3, 50
IMPORT = (
    "Diffusion.pth --factory mnist_parts:flow --shape 1,6,6 --call x,t --classes 10 --one-hot --null 0 "
    f"--guidance {GUIDANCE} --autoencoder mnist_parts:vae --range 0,1"
)


@torch.no_grad()
def own_pictures(noise: torch.Tensor, labels: torch.Tensor) -> np.ndarray:
    sys.modules["ml_utils"] = Mock()  # It plots.
    from generate import SDESolver, process_labels
    from mnist_parts import flow, vae

    (network := flow().eval()).load_state_dict(torch.load("Diffusion.pth", "cpu"))
    solver = SDESolver(network, process_labels(labels.tolist(), 10, "cpu"), weight=GUIDANCE, diffusion=0.0)
    return vae().eval().decode(solver.integrate(noise, num_steps=STEPS)).clamp(0, 1).permute(0, 2, 3, 1).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("project", "run"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    folders, run = [str(arguments.project / "src"), str(Path(__file__).absolute().parent)], arguments.run
    sys.path += folders
    os.environ["PYTHONPATH"] = os.pathsep.join([*folders, os.environ.get("PYTHONPATH", "")])
    os.chdir(arguments.project / "parameters" / "MNIST")
    noise, labels = torch.randn(COUNT, 1, 6, 6, generator=torch.Generator().manual_seed(0)), torch.arange(COUNT) % 10
    theirs = own_pictures(noise, labels)
    run.mkdir(exist_ok=True)
    own = {"noise": noise, "label": labels, "sample": (255 * theirs).round().astype(np.uint8), "steps": STEPS}
    np.savez(run / "own.npz", **own)
    for command in (
        ["import", *IMPORT.split(), "--parity", str(run / "own.npz")],
        ["run", "--trust-code", "--minutes", "3", *flags],
    ):
        subprocess.run([sys.executable, "-m", "dsrf_cli", *command, "--run", str(run)], check=True)

    session = onnxruntime.InferenceSession(run / "generator.onnx", providers=["CPUExecutionProvider"])
    (ours,) = session.run(None, {"noise": noise.numpy(), "label": labels.numpy()})
    gap, unrelated = (np.sqrt(np.square(rows - theirs).mean()) for rows in (ours / 255, np.roll(theirs, 10, axis=0)))
    loops = sum(node.op_type == "Loop" for node in onnx.load(run / "generator.onnx").graph.node)
    print(f"RMS gap to its owner's pictures: {gap:.4f}. Two of one class are {unrelated:.3f} apart. Loops: {loops}.")
    grid(np.concatenate([own["sample"][:20], ours[:20]]), 10).save(run / "owner-above-export.png")


if __name__ == "__main__":
    main()
