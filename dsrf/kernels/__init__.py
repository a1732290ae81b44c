"""Each operation once in the extension and once in plain PyTorch (its twin), behind one function."""

from dsrf.kernels.codes import Phase, SearchObjective, Stream
from dsrf.kernels.dispatch import Check, Status, check, status
from dsrf.kernels.draws import candidates, normal, signs, uniform
from dsrf.kernels.selection import select
from dsrf.kernels.stepping import combine, control, first_step, partition, regroup, tick, trial_step
