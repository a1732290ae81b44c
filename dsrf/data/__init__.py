"""Datasets: the built-in toys, and readers that turn files into rows. Importing this loads no torch."""

from dsrf.data.dataset import Dataset, Skipped
from dsrf.data.loading import BUILT_IN, load_data, open_data
from dsrf.data.settings import DataSettings
from dsrf.data.toys import Checkerboard, Gmm, Toy
