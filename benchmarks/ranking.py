"""How well each form of the search ranks its candidates: python benchmarks/ranking.py

A small U-Net learns scikit-learn's 8 x 8 digits. Each search then picks among the same candidates, and is scored by
the share that it attains of the best possible drop in the exact |div|: 1 is perfect, and a random pick scores 0.
Hardware without bf16 emulates it here, which is slow but rounds the same way.
"""

import torch
from _flows import fit
from _harness import report
from sklearn.datasets import load_digits
from torch import Tensor

from dsrf import kernels
from dsrf.models.networks import Ncsnpp
from dsrf.ode import Search
from dsrf.ode.corrections.base import DueRows
from dsrf.ode.divergence import exact_divergence
from dsrf.ode.field import Field

SHAPE, STATES, CANDIDATES, DELTA = (1, 8, 8), 64, 8, 0.05


def main() -> None:
    torch.manual_seed(0)
    digits = torch.from_numpy(load_digits().data).float() / 8 - 1

    def draw(count: int) -> Tensor:
        return digits[torch.randint(len(digits), (count,))].view(count, *SHAPE)

    network = Ncsnpp(width=16, multipliers=(1, 2), blocks=1, attention=(), dropout=0).build(SHAPE)
    fit(network, lambda step: draw(32), steps=300, rate=5e-3)
    t, rows = torch.linspace(0.1, 0.45, STATES), torch.arange(STATES)
    x = torch.lerp(torch.randn(STATES, digits.shape[1]), draw(STATES).flatten(1), t[:, None])
    states = kernels.candidates(0, rows, rows, x, CANDIDATES, DELTA)
    truth = exact_divergence(network, t.repeat(len(states)), states.view(-1, *SHAPE))[1].abs().view(len(states), -1)

    def winners(**changes: object) -> Tensor:
        with torch.no_grad():
            search = Search(DELTA, CANDIDATES, **changes)
            chosen = search.apply(Field(network, draw(1)), DueRows(t, x, rows, 0, rows, rows)).x
        return (states - chosen).abs().sum(dim=2).argmin(dim=0)

    def share(winner: Tensor) -> str:
        return f"{(truth.mean() - truth[winner, rows].mean()) / (truth.mean() - truth.amin(dim=0).mean()):.2f}"

    def same(winner: Tensor, other: Tensor) -> str:
        return f"{(winner == other).float().mean():.0%}"

    forms = {
        "8 fresh probes": {"probes": 8},
        "1 shared probe": {"probes": 1, "shared_probes": True},
        "gradient of 1 probe": {"probes": 1, "ranking": "gradient"},
    }
    shared, table = winners(precision="fp32", **forms["1 shared probe"]), []
    for name, form in forms.items():
        full, half = winners(precision="fp32", **form), winners(precision="bf16", **form)
        table.append([name, share(full), share(half), same(full, half), same(full, shared)])
    header = ["share of the best drop, fp32", "in bf16", "same winner in bf16", "same as the shared probe"]
    report([f"ranking ({STATES} states)", *header], table)


if __name__ == "__main__":
    main()
