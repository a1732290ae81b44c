"""Training in an autoencoder's latents: whether it fits the data, and the cache that holds each row's latents."""

import dataclasses
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from dsrf import workers
from dsrf.data import Dataset
from dsrf.data.mapping import spooled
from dsrf.errors import InputError
from dsrf.importing.autoencoder import open_autoencoder
from dsrf.models.autoencoders import AutoencoderSpec
from dsrf.models.spaces import Images, Latents
from dsrf.planning.config import AutoencoderSettings
from dsrf.progress import Task
from dsrf.store.cache import cache_folder
from dsrf.store.formats import Format
from dsrf.store.tensors import read_tensors, write_tensors

SHARD_ROWS = 50

_FORMAT = Format("latents", 1)


def fit_latents(data: Dataset, settings: AutoencoderSettings, device: torch.device) -> Latents:
    """The space of `data`, scaled to a std of 1 by its first shard. It refuses an autoencoder that does not fit."""
    assert settings.path
    if data.kind != "images":
        raise InputError(f"--autoencoder is for images, and {data.name} holds {data.kind}. Leave it out.")
    height, width, channels = data.row_shape
    autoencoder = open_autoencoder(settings.path, settings.range)
    space = _unscaled(autoencoder, Images(channels, height, width), data.name)
    latents = torch.from_numpy(_shard(space, data, 0, device))
    mean = latents.mean(dim=(0, 2, 3))
    std = float((latents - mean[:, None, None]).square().mean().sqrt())
    if not 0 < std < np.inf:
        raise InputError(
            f"The autoencoder {autoencoder.source} gives constant or non-finite latents. Check its weights."
        )
    # Few digits, so that another machine's rounding gives the same space.
    return dataclasses.replace(space, mean=tuple(np.round(mean.tolist(), 2)), std=float(f"{std:.2g}"))


def encoded_count(data: Dataset | None, settings: AutoencoderSettings) -> int:
    rows = len(data or ())
    return min(settings.count or rows, rows)


def encoded_rows(space: Latents, data: Dataset, count: int, device: torch.device) -> Dataset:
    """`count` rows of `data`, always the same ones, with their latents in place of their pictures.

    Each shard is kept as it is made, so an interrupted run loses none, and a larger count only adds to them.
    """
    shards = range(-(-count // SHARD_ROWS))
    own = [number for number in shards[workers.rank() :: workers.count()] if not _path(space, data, number).exists()]
    if own:
        with Task("Encoding", len(own) * SHARD_ROWS, "images") as task:
            for number in own:
                _shard(space, data, number, device)
                task.advance(SHARD_ROWS)
    workers.gather(None)
    blocks = (_shard(space, data, number, device)[: count - number * SHARD_ROWS] for number in shards)
    return data.subset(_order(len(data))[:count]).with_rows(spooled(blocks, (count, *space.dims), np.dtype("f4")))


def uncached_share(space: Latents, data: Dataset, count: int) -> float:
    shards = range(-(-count // SHARD_ROWS))
    return sum(not _path(space, data, number).exists() for number in shards) / len(shards)


@torch.no_grad()
def _unscaled(autoencoder: AutoencoderSpec, pictures: Images, name: str) -> Latents:
    module, size = autoencoder.module.cpu(), f"{pictures.height} x {pictures.width}"
    if not module.can_encode:
        raise InputError(f"The autoencoder {autoencoder.source} has no encode method, which training needs. Add one.")
    try:
        dims = tuple(module.encode(torch.zeros(1, *pictures.shape)).shape[1:])
    except Exception as error:
        takes = next((layer.in_channels for layer in module.modules() if isinstance(layer, torch.nn.Conv2d)), None)
        remedy = "Give another --size, or another autoencoder"
        if takes not in (None, pictures.channels):
            remedy = f"It takes {takes} channel(s). Convert the images to that, or give another autoencoder"
        raise InputError(
            f"The autoencoder {autoencoder.source} cannot encode {name}, whose images have {size} pixels and "
            f"{pictures.channels} channel(s): {error}. {remedy}."
        ) from error
    space = Latents.decoded_by(autoencoder, dims)
    if (made := space.pictures) != pictures:
        raise InputError(
            f"The autoencoder {autoencoder.source} turns the images of {name}, of {size} pixels and "
            f"{pictures.channels} channel(s), into ones of {made.height} x {made.width} and {made.channels}. "
            f"Give {f'--size {min(made.height, made.width)}' if made.channels == pictures.channels else 'another'}."
        )
    return space


def _shard(space: Latents, data: Dataset, number: int, device: torch.device) -> np.ndarray:
    try:
        return read_tensors(_path(space, data, number), _FORMAT)[0]["latents"].numpy()
    except InputError:  # Absent or damaged: either way it is made again.
        rows = data.take(_order(len(data))[number * SHARD_ROWS : (number + 1) * SHARD_ROWS])
    latents = space.latents(torch.from_numpy(rows).to(device)).cpu()
    write_tensors(_path(space, data, number), _FORMAT, {"latents": latents}, {})
    return latents.numpy()


def _path(space: Latents, data: Dataset, number: int) -> Path:
    return (
        cache_folder()
        / "latents"
        / f"{space.autoencoder.sha256[:16]}-{data.fingerprint[:16]}"
        / f"{number}.safetensors"
    )


@lru_cache(1)
def _order(count: int) -> np.ndarray:
    """Random, since files are often sorted."""
    return np.random.default_rng(0).permutation(count)
