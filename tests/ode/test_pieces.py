import torch

import dsrf


class Drift(torch.nn.Module):
    largest = 0

    def forward(self, t, x, label):
        self.largest = max(self.largest, len(x))
        return 2 * t[:, None] * label[:, None].expand_as(x)


def test_a_module_gets_many_points_in_pieces_and_each_row_keeps_its_label():
    drift, x0, labels = Drift(), torch.zeros(2500, 2), torch.arange(2500.0)
    result = dsrf.integrate(drift, x0, dsrf.Midpoint(2), labels=labels)
    torch.testing.assert_close(result.x1[:, 0], labels)
    assert drift.largest == 1024
