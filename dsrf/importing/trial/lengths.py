"""Trials of the free axes: which lengths the network takes, and whether padding changes its answer."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from dsrf.errors import InputError
from dsrf.importing.imported import Imported
from dsrf.importing.trial.probe import agree, probe
from dsrf.models.model import Model
from dsrf.models.spaces import Masked, Raw
from dsrf.models.spec import ModelSpec
from dsrf.progress import note, warn
from dsrf.schema.inputs import Values

_MULTIPLES = (1, 2, 4, 8, 16, 32, 64)


def find_multiples(imported: Imported) -> Imported:
    """A network that halves its length several times takes only multiples of a power of two."""
    spec, network = imported.spec, imported.model().network
    for letter, length in spec.own_lengths.items():
        errors = []
        for multiple in (one for one in _MULTIPLES if length % one == 0):
            trial = _with_multiple(spec, letter, multiple)
            model = Model(trial, network).resized({letter: (other := trial.other_lengths[letter])})
            try:
                model(*probe(model))
            except Exception as error:
                errors.append(f"With {letter} = {other} in place of {length}, the network raised {error!r}.")
                continue
            if multiple > 1:
                note(f"The network takes only multiples of {multiple} for {letter}, and so will its export.")
            spec = trial
            break
        else:
            sharing = ", ".join(name for name, codec in spec.raw_inputs.items() if letter in codec.axes)
            raise InputError(
                f"{errors[0]} The inputs {sharing} have that axis. If one of them should not, give its fixed shape "
                f"with --shape NAME=SIZES. If the network takes one length alone, write {length} in place of {letter}."
            )
    return dataclasses.replace(imported, spec=spec)


def try_padding(model: Model) -> None:
    spec, rows = model.spec, range(2)
    if not isinstance(spec.space, Masked) or not spec.space.padding_mask:
        return
    letters = set(spec.raw_inputs[spec.space.padding_mask[0]].axes)
    own = spec.own_lengths
    pairs = {letter: sorted((own[letter], size)) for letter, size in spec.other_lengths.items() if letter in letters}
    short, long = (spec.resized({letter: sizes[at] for letter, sizes in pairs.items()}) for at in (0, 1))
    values, larger = short.dummy_values(rows), long.dummy_values(rows)
    padded = {
        name: np.pad(one, [(0, gap) for gap in np.subtract(larger[name].shape, one.shape)])
        for name, one in values.items()
    }

    def velocity(values: Values) -> Tensor:
        x = model.noise(0, rows, spec.batch(values))
        return model(torch.full((len(rows),), 0.5), x, model.encode(values))[:, *map(slice, short.space.shape)]

    if not agree(velocity(values), velocity(padded)):
        warn(
            "The network's own answer depends on how far a row is padded, as it does after a normalisation that "
            "ignores the mask. Retraining meets the padding that --given has, so pad those rows as you will in use."
        )


def _with_multiple(spec: ModelSpec, letter: str, multiple: int) -> ModelSpec:
    def changed(codec: Raw) -> Raw:
        multiples = (multiple if own == letter else old for own, old in zip(codec.axes, codec.multiples, strict=True))
        return dataclasses.replace(codec, multiples=tuple(multiples))

    inputs = (
        dataclasses.replace(one, codec=changed(one.codec)) if isinstance(one.codec, Raw) else one for one in spec.inputs
    )
    return dataclasses.replace(spec, inputs=tuple(inputs))
