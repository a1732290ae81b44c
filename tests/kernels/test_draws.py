import math

import pytest
import torch
from scipy import stats

from dsrf import kernels
from dsrf.errors import InputError
from dsrf.kernels import Stream
from dsrf.kernels.codes import Distribution
from dsrf.kernels.draws import fill, philox

# Random123's known answers for philox4x32-10: counter, key, result.
PUBLISHED = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]
DRAWS = [kernels.uniform, kernels.normal, kernels.signs]


@pytest.mark.parametrize(("counter", "key", "words"), PUBLISHED)
def test_philox_gives_its_published_answers(counter, key, words):
    assert philox(torch.tensor(counter).unbind(), key[0] | key[1] << 32).tolist() == list(words)


def test_values_are_made_from_the_published_words_as_documented():
    words, row = PUBLISHED[0][2], torch.tensor([0])
    u = [((word >> 9) + 0.5) / 2**23 for word in words]
    normals = [math.sqrt(-2 * math.log(u[i])) * f(2 * math.pi * u[i + 1]) for i in (0, 2) for f in (math.cos, math.sin)]
    assert kernels.uniform(0, row, 4, Stream.SOURCE)[0].tolist() == u
    assert kernels.normal(0, row, 4, Stream.SOURCE)[0].tolist() == pytest.approx(normals, abs=2e-6)
    bits = [word >> bit & 1 for word in words for bit in range(32)]
    assert kernels.signs(0, row, 128, Stream.SOURCE)[0].tolist() == [1 - 2 * bit for bit in bits]


def test_the_extension_s_own_log_and_sine_are_as_good_as_float32(native_cpu):
    rows, zeros, z = torch.arange(100), torch.zeros(100, dtype=torch.int64), torch.empty(100, 4000)
    native_cpu(fill.name, (z, rows, zeros, zeros, 5, Stream.SOURCE, Distribution.NORMAL))
    u = kernels.uniform(5, rows, 4000, Stream.SOURCE).double()
    exact = torch.polar((-2 * u[:, ::2].log()).sqrt(), 2 * math.pi * u[:, 1::2])
    assert (z - torch.view_as_real(exact).flatten(1)).abs().max() < 1.5e-6


def test_draws_follow_their_laws():
    u, z, s = (draw(1, torch.arange(300), 333, Stream.PROBE).flatten().numpy() for draw in DRAWS)
    assert stats.kstest(u, "uniform").pvalue > 0.01
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert set(s) == {-1, 1}
    assert stats.binomtest(int((s > 0).sum()), len(s)).pvalue > 0.01


@pytest.mark.parametrize("draw", DRAWS)
def test_a_value_depends_on_its_row_number_and_not_on_the_batch(draw):
    rows = torch.arange(40)
    assert torch.equal(draw(3, rows[5::7], 131, Stream.SOURCE), draw(3, rows, 300, Stream.SOURCE)[5::7, :131])


def test_every_part_of_the_key_and_counter_gives_independent_values():
    base = {"seed": 1, "rows": torch.tensor([1]), "size": 10_000, "stream": Stream.COMPONENT, "step": 1, "draw": 1}
    changes = [{}, {"seed": 2}, {"seed": 1 + 2**32}, {"rows": torch.tensor([2])}, {"step": 2}, {"draw": 2}]
    draws = torch.cat([kernels.normal(**base | change) for change in [*changes, {"stream": Stream.CANDIDATE}]])
    assert (draws.corrcoef() - torch.eye(len(draws))).abs().max() < 0.04


def test_candidates_are_the_state_and_then_draws_around_it():
    x, rows = torch.randn(3, 5000), torch.arange(3)
    states = kernels.candidates(0, rows, rows, x, 4, 0.05)
    assert torch.equal(states[0], x)
    assert ((states[1:] - x).std(dim=2) - 0.05).abs().max() < 0.002


@pytest.mark.parametrize("seed", [-1, 2**64])
def test_a_seed_beyond_64_bits_is_refused(seed):
    with pytest.raises(InputError, match="seed"):
        kernels.normal(seed, torch.arange(2), 2, Stream.SOURCE)
