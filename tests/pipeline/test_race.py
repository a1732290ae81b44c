import numpy as np

import dsrf
from dsrf.pipeline.tuning.grid import PairMethod
from dsrf.pipeline.tuning.race import Race, recommend

PLAIN, JITTER = PairMethod(dsrf.Euler()), PairMethod(dsrf.Euler(), dsrf.Jitter())
SEARCH, MIDPOINT = PairMethod(dsrf.Euler(), dsrf.Search()), PairMethod(dsrf.Midpoint())
COSTS = {PLAIN: 20, JITTER: 20, MIDPOINT: 20, SEARCH: 800}


def race(truth, budget):
    """Each method scores its true value, with a standard error of 1 / sqrt(rows)."""

    def extend(entrant, rows):
        entrant.passes, entrant.rows = COSTS[entrant.method] * rows, rows
        noise = np.random.default_rng([rows, list(truth).index(entrant.method)]).normal(size=16)
        entrant.replicates = truth[entrant.method] + (noise - noise.mean()) / np.sqrt(rows)

    running = Race(extend, budget, first_rows=100, most_rows=10_000)
    for method in truth:
        running.enter(method, COSTS.get)
    choice = recommend(running.finish()).method
    return choice, {entrant.method: entrant.rows for entrant in running.entrants}, running


def test_a_dear_generator_wins_only_if_it_is_measurably_better():
    assert race({PLAIN: 1.0, SEARCH: 0.8}, 1e8)[0] == SEARCH
    assert race({PLAIN: 1.0, SEARCH: 0.999}, 1e8)[0] == PLAIN


def test_a_tie_goes_to_no_correction():
    assert race({JITTER: 0.999, PLAIN: 1.0}, 1e8)[0] == PLAIN


def test_clear_losers_are_dropped_early_and_close_ones_get_more_rows():
    choice, rows, _ = race({PLAIN: 5.0, JITTER: 1.1, MIDPOINT: 1.0}, 1e8)
    assert choice == MIDPOINT
    assert rows[PLAIN] == 100
    assert rows[JITTER] == rows[MIDPOINT] > 400


def test_the_budget_holds_and_what_it_cannot_pay_for_is_listed():
    _, rows, running = race(dict.fromkeys(COSTS, 1.0), 50_000)
    assert running.untried == [SEARCH]
    assert 25_000 < sum(COSTS[method] * count for method, count in rows.items()) <= 50_000


def test_a_generator_that_loses_rows_is_never_chosen():
    assert race({PLAIN: np.inf, SEARCH: 3.0}, 1e8)[0] == SEARCH
