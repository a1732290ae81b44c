import torch
from torch.testing import assert_close

from dsrf.models.spaces import Images, Points


def test_every_pixel_value_comes_back_in_its_place():
    rows = (torch.arange(2 * 8 * 16 * 3) % 256).to(torch.uint8).view(2, 8, 16, 3)
    space = Images(channels=3, height=8, width=16)
    states = space.encode(rows)
    assert (states.shape[1:], states.min(), states.max()) == (space.shape, -1, 1)
    assert_close(states[1, 2, 3, 4], rows[1, 3, 4, 2] / 255 * 2 - 1)
    assert torch.equal(space.decode(states), rows)


def test_pixels_round_to_the_nearest_value_and_do_not_wrap_around():
    states = torch.tensor([-3, 10.4 / 127.5 - 1, 10.6 / 127.5 - 1, 3]).view(1, 1, 1, 4)
    assert Images(1, 1, 4).decode(states).flatten().tolist() == [0, 10, 11, 255]


def test_points_are_standardised_and_a_constant_column_stays_constant():
    space = Points(mean=(10.0, 7.0), scale=(4.0, 0))
    assert space.encode(torch.tensor([[18.0, 7.0]])).tolist() == [[2, 0]]
    assert space.decode(torch.tensor([[2.0, 0.3]])).tolist() == [[18, 7]]
