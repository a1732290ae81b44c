"""A network of DiT-XL's size with random weights: import, export with external data, and sampling beside PyTorch.

    python benchmarks/large_export.py FOLDER

It needs about 19 GB of memory, and 10 GB in FOLDER.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import torch
from diffusers import AutoencoderKL, DDIMScheduler, DiTPipeline, DiTTransformer2DModel

import dsrf
from dsrf_export import Sampler, export_onnx


def save_pipeline(folder: Path) -> None:
    """The sizes of facebook/DiT-XL-2-256, and of Stable Diffusion's autoencoder."""
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 4, "up_block_types": ["UpDecoderBlock2D"] * 4}
    vae = AutoencoderKL(**blocks, block_out_channels=[128, 256, 512, 512], layers_per_block=2)
    DiTPipeline(DiTTransformer2DModel(out_channels=8), vae, DDIMScheduler(clip_sample=False)).save_pretrained(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (folder / "pipeline").exists():
        save_pipeline(folder / "pipeline")
    run = dsrf.Run(folder / "run", "cpu", overwrite=True)
    path, started = dsrf.import_model(run, folder / "pipeline", guidance=1, parity="none"), time.monotonic()
    report = export_onnx(path, run.export_path, overwrite=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{report.size / 1e9:.2f} GB in {time.monotonic() - started:.0f} s. The process peaked at {peak:.1f} GB.")

    pictures, seconds = [], []
    for sampler in (Sampler(report.path, threads=torch.get_num_threads()), run.load(path)):
        started = time.monotonic()
        pictures.append(sampler.sample(2, seed=1).astype(int))
        seconds.append((time.monotonic() - started) / 2)
    print(f"One picture: {seconds[0]:.1f} s in onnxruntime, which is {seconds[1] / seconds[0]:.2f}x PyTorch's speed.")
    print(f"Pictures of shape {pictures[0].shape[1:]} differ by at most {np.abs(np.subtract(*pictures)).max()} levels.")


if __name__ == "__main__":
    main()
