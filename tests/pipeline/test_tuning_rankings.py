import pytest

import dsrf

SEARCHES = {"tune.solvers": ["euler"], "tune.corrections": ["gradient-search", "shared-search"], "tune.share": 1}
ONE_SETTING = {"tune.deltas": [0.05], "tune.t_stops": [0.5], "pairs.count": 10_000}


@pytest.mark.parametrize(
    ("network", "tried"), [("fourier-mlp", {"gradient-search", "shared-search"}), ("mlp", {"shared-search"})]
)
def test_tuning_ranks_by_gradient_where_the_network_allows_it(tiny, tmp_path, messages, network, tried):
    run = dsrf.Run(tmp_path, "cpu")
    dsrf.train(run, tiny, {"network": {"name": network, "width": 8}})
    labels = [trial.label.split() for trial in dsrf.tune(run, settings=SEARCHES | ONE_SETTING).trials]
    assert {words[1] for words in labels if words[1:]} == tried
    assert any("ReLU" in message for message in messages) == (network == "mlp")
