import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score

from dsrf.data import load_data
from dsrf.kinds import make_scorer
from dsrf.metrics import ScoreSettings, novelty
from dsrf.metrics.tabular import auc, marginal_error, pair_error


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    kind = random.integers(0, 3, 1200)
    size = np.where(random.random(1200) < 0.1, np.nan, kind + 0.2 * random.normal(size=1200))
    return load_data(pd.DataFrame({"kind": np.array(list("abc"))[kind], "size": size}))


def test_the_detector_and_the_pairs_see_a_lost_relation_that_the_marginals_do_not(table):
    scorer = make_scorer(table.subset(range(600)), ScoreSettings(projections=4))
    real = table[600:]
    shuffled = np.random.default_rng(0).permuted(real, axis=0)
    honest, broken = ({score.metric: score for score in scorer.score([rows])} for rows in (real, shuffled))
    assert abs(honest["detector_auc"].value - 0.5) < 3 * honest["detector_auc"].error < 0.1
    assert broken["detector_auc"].value > 0.7
    assert broken["marginal_error"].value == honest["marginal_error"].value
    assert broken["pair_error"].value > 3 * honest["pair_error"].value
    assert scorer.score([scorer.embed(table.numbers()[600:])]) == [honest["swd"]]


def test_the_detectors_error_covers_its_spread_over_fresh_rows():
    real = load_data(pd.DataFrame(np.random.default_rng(0).normal(size=(8000, 2)), columns=["a", "b"]))
    scorers = {at: make_scorer(real.subset(range(at, at + 100)), ScoreSettings()) for at in range(0, 8000, 200)}
    aucs = np.array([scorer.replicates(real[at + 100 : at + 200]) for at, scorer in scorers.items()])
    assert aucs.mean(axis=1).std() == pytest.approx(aucs.std(axis=1, ddof=1).mean(), rel=0.2)


def test_the_errors_and_the_auc_are_those_of_scipy_pandas_and_scikit_learn(table):
    rows = table[:][~np.isnan(table[:][:, 1])]
    ours, theirs = rows[:300], rows[300:]
    levels = (pd.Series(ours[:, 0]).value_counts(True) - pd.Series(theirs[:, 0]).value_counts(True)).abs().sum() / 2
    expected = (levels + ks_2samp(ours[:, 1], theirs[:, 1]).statistic) / 2
    assert marginal_error(ours, theirs, table.schema) == pytest.approx(expected)
    edges = [-np.inf, *np.quantile(theirs[:, 1], np.arange(1, 10) / 10), np.inf]
    joint = [pd.crosstab(part[:, 0], pd.cut(part[:, 1], edges), normalize=True) for part in (ours, theirs)]
    assert pair_error(ours, theirs, table.schema) == pytest.approx((joint[0] - joint[1]).abs().sum().sum() / 2)
    assert auc(ours[:, 0], theirs[:, 0]) == pytest.approx(roc_auc_score(np.arange(len(rows)) < 300, rows[:, 0]))


def test_copied_rows_are_found_with_their_levels_and_missing_values(table):
    complete = table.subset(np.flatnonzero(~np.isnan(table[:][:, 1])))
    training, held_out = table.subset(range(400)), complete.subset(range(400, 700))
    copied, fresh = (novelty(rows, training, held_out) for rows in (training[:200], complete[700:]))
    assert (copied["copies"], copied["sample_equal_share"]) == (True, 1)
    assert (fresh["copies"], fresh["sample_equal_share"]) == (False, 0)
    other_level = training[:200] + np.array([1, 0])
    assert novelty(other_level, training, held_out)["sample_distance"] > 0.3
