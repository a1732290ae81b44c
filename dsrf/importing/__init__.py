"""Other projects' trained flows and diffusion models, as dsrf models."""

from dsrf.importing.direction import time_direction_warning
from dsrf.importing.options import ImportSettings
from dsrf.importing.parity import check_parity
from dsrf.importing.prediction import prediction_warning
from dsrf.importing.reading import read_checkpoint, wrap_module
from dsrf.importing.trial.elsewhere import try_elsewhere
