from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dsrf.models.sources import Mixture, Normal
from dsrf.settings import to_table
from dsrf_export.serve.noise import draw_source, philox


@pytest.mark.parametrize("kind", [int, lambda word: np.array([word], np.uint64)])
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((2**32 - 1,) * 4, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0_A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_published_words(kind, counter, key, expected):
    assert tuple(np.ravel(philox(*map(kind, counter), key))) == expected


@given(
    seed=st.integers(0, 2**63 - 1),
    start=st.integers(0, 2**32 - 301),
    count=st.integers(1, 300),
    shape=st.sampled_from([(1,), (2,), (5,), (3, 7, 9)]),
    components=st.integers(0, 5),
)
def test_the_noise_is_the_models_own(seed, start, count, shape, components):
    means = tuple((3.0 * index,) * shape[0] for index in range(components))
    source = Mixture(means=means, variance=0.3) if components and len(shape) == 1 else Normal()
    noise = draw_source(to_table(source), shape, seed, range(start, start + count))
    assert noise.dtype == np.float32
    np.testing.assert_allclose(noise, source.draw(seed, torch.arange(start, start + count), shape), atol=1e-5)


def test_a_row_is_the_same_alone_and_among_many():
    many = draw_source({"name": "normal"}, (6,), 9, range(10_000))
    for row in (0, 4095, 4096, 9999):
        np.testing.assert_array_equal(draw_source({"name": "normal"}, (6,), 9, range(row, row + 1))[0], many[row])


def test_the_manuals_recipe_gives_the_noise_of_a_seed():
    def recipe(seed, row, block):
        u = [((word >> 9) + 0.5) / 2**23 for word in philox(block, row, 0, 0, seed)]
        return [np.sqrt(-2 * np.log(u[at])) * wave(2 * np.pi * u[at + 1]) for at in (0, 2) for wave in (np.cos, np.sin)]

    drawn = Normal().draw(2**40 + 5, torch.tensor([7]), (2, 3)).flatten()
    np.testing.assert_allclose(drawn, [*recipe(2**40 + 5, 7, 0), *recipe(2**40 + 5, 7, 1)[:2]], atol=1e-5)
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
    assert ", ".join(f"{value:.4f}" for value in recipe(0, 0, 0)) in page
