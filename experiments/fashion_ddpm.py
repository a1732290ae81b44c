"""Train a small DDPM of Fashion-MNIST with diffusers alone, as someone might have before they met dsrf.

It saves a pipeline folder, which `fashion_ddpm_one_step.py` takes from there.
"""

import argparse
import gzip
from pathlib import Path

import numpy as np
import torch
from diffusers import DDPMPipeline, DDPMScheduler, EMAModel, UNet2DModel
from diffusers.optimization import get_cosine_schedule_with_warmup


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder of Fashion-MNIST's IDX files.")
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=2000)
    arguments = parser.parse_args()
    pixels = np.frombuffer(gzip.decompress((arguments.data / "train-images-idx3-ubyte.gz").read_bytes()), np.uint8)
    images = torch.tensor(pixels[16:].reshape(-1, 1, 28, 28))

    torch.manual_seed(0)
    unet = UNet2DModel(
        sample_size=28,
        in_channels=1,
        out_channels=1,
        block_out_channels=(16, 32, 32),
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
        layers_per_block=1,
        norm_num_groups=4,
        attention_head_dim=32,
    ).to(memory_format=torch.channels_last)
    scheduler, average = DDPMScheduler(), EMAModel(unet.parameters(), decay=0.99)
    optimizer = torch.optim.Adam(unet.parameters(), lr=3e-3, fused=True)
    rate = get_cosine_schedule_with_warmup(optimizer, arguments.steps // 20, arguments.steps)
    for step in range(arguments.steps):
        clean = images[torch.randint(len(images), (32,))] / 127.5 - 1
        noise, times = torch.randn_like(clean), torch.randint(len(scheduler), (len(clean),))
        predicted = unet(scheduler.add_noise(clean, noise, times), times).sample
        loss = (predicted - noise).square().mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(unet.parameters(), 1.0)
        optimizer.step()
        rate.step()
        average.step(unet.parameters())
        if step % 100 == 0:
            print(f"step {step}: loss {loss.item():.4f}", flush=True)
    average.copy_to(unet.parameters())
    DDPMPipeline(unet.to(memory_format=torch.contiguous_format), scheduler).save_pretrained(arguments.out)


if __name__ == "__main__":
    main()
