"""The one dataset that dsrf fetches by name."""

import http.client
from pathlib import Path

from dsrf.data.cache import locked
from dsrf.errors import InputError
from dsrf.progress import note
from dsrf.store.atomic import remove_partial_files, replacing
from dsrf.store.cache import cache_folder


def fetch_cifar10() -> Path:
    """The CIFAR-10 archive in the cache. It gets its name only once torchvision has checked its sum."""
    archive = cache_folder() / "downloads" / "cifar-10-python.tar.gz"
    if archive.is_file():
        return archive
    from torchvision.datasets import CIFAR10, utils  # Imports torch, which no other reader needs.

    with locked(archive.parent):
        if not archive.is_file():
            remove_partial_files(archive.parent)
            note(f"Downloading CIFAR-10 (163 MiB) to {archive}.")
            with replacing(archive) as temporary:
                try:
                    utils.download_url(CIFAR10.url, temporary.parent, temporary.name, CIFAR10.tgz_md5)
                except (OSError, RuntimeError, http.client.HTTPException) as error:
                    raise InputError(
                        f"Cannot download CIFAR-10: {error}. Fetch {CIFAR10.url} some other way, "
                        "and give the file to --data."
                    ) from None
    return archive
