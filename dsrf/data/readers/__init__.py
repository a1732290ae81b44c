"""One module for each format. Its `read` gives a `Reading`, or None if the files are not of its kind.

A `Location` shows a file, a folder or an archive alike. A `Reading` yields blocks of rows, and the cache, the hash, the
progress bar and the report of what was left out follow from it.
"""

from collections.abc import Callable

from dsrf.data.files import Location
from dsrf.data.readers import celeba, cifar, idx, images, named_arrays, parquet, table, workbook
from dsrf.data.reading import Reading
from dsrf.data.settings import DataSettings

Reader = Callable[[Location, DataSettings], Reading | None]

# The first to accept the files reads them, so the particular come before the general.
READERS: list[Reader] = [
    workbook.read,
    celeba.read,
    idx.read,
    cifar.read,
    named_arrays.read,
    parquet.read,
    images.read,
    table.read,
]
