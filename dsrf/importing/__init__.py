"""Other projects' trained flows and diffusion models, as dsrf models."""

from dsrf.importing.checking import check_import
from dsrf.importing.direction import time_direction_warning
from dsrf.importing.options import ImportSettings
from dsrf.importing.prediction import prediction_warning
from dsrf.importing.reading import read_checkpoint, read_source, wrap_module
from dsrf.importing.trial.elsewhere import try_elsewhere
