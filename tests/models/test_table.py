import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

from dsrf.data import load_data
from dsrf.data.tabular.alignment import matched
from dsrf.errors import InputError
from dsrf.models.networks.table_mlp import TableMlp
from dsrf.models.spaces.table import ONE_HOT, fit_table
from dsrf.schema.columns import DAY, SECOND, Column
from dsrf_export import write_table

REAL = Column("real", "real", step=0.01)
WHOLE = Column("whole", "whole", step=1)
TIME = Column("time", "datetime", step=SECOND, format="%Y-%m-%d %H:%M:%S")
DATE = Column("date", "date", step=DAY, format="%d.%m.%Y")


def category(count):
    return Column("category", "category", step=1, levels=tuple(f"={at:04} é" for at in range(count)))


def anything(space, count=4000):
    """Rows of states that no model would give."""
    return space.decode(2 * torch.randn(count, *space.shape, generator=torch.Generator().manual_seed(0))).numpy()


def fitted(*columns):
    schema, cells = zip(*columns, strict=True)
    return fit_table(np.stack(cells, axis=1).astype(np.float64), schema)


COLUMNS = [
    (REAL, lambda random, n: random.lognormal(size=n).round(2)),
    (REAL, lambda random, n: np.where(random.random(n) < 0.8, 0, random.normal(size=n).round(2))),
    (WHOLE, lambda random, n: random.poisson(3, n)),
    (Column("big", "whole", step=1, origin=2**60), lambda random, n: random.integers(0, 50, n)),
    (category(3), lambda random, n: random.integers(0, 3, n)),
    (category(60), lambda random, n: np.arange(n) % (n // 4)),
    (Column("flag", "flag", step=1, levels=("No", "Yes")), lambda random, n: np.arange(n) % 2),
    (DATE, lambda random, n: random.integers(19_000, 19_400, n) * DAY),
    (TIME, lambda random, n: (1_700_000_000 + random.integers(0, 10**7, n)) * SECOND),
]


@settings(max_examples=25, deadline=None)
@given(
    chosen=st.lists(st.tuples(st.sampled_from(COLUMNS), st.booleans()), min_size=1, max_size=5),
    suffix=st.sampled_from([".csv", ".parquet", ".xlsx"]),
    seed=st.integers(0, 100),
)
def test_typed_tables_survive_writing_reading_encoding_and_decoding(tmp_path_factory, chosen, suffix, seed):
    random, count = np.random.default_rng(seed), 240
    chosen = [(COLUMNS[0], False), *chosen]
    schema = tuple(Column(**vars(column) | {"name": f"c{at}"}) for at, ((column, _), _) in enumerate(chosen))
    cells = [np.where(gaps & (random.random(count) < 0.1), np.nan, draw(random, count)) for (_, draw), gaps in chosen]
    rows = np.stack(cells, axis=1)

    read = load_data(write_table([rows], count, tmp_path_factory.mktemp("t") / f"t{suffix}", schema), typed=True)
    assert [column.type for column in read.schema] == [column.type for column in schema]
    assert np.array_equal(matched(read, schema)[:], rows, equal_nan=True)
    space = fit_table(read[:], read.schema)
    back = space.decode(space.encode(torch.from_numpy(read[:]))).numpy()
    assert np.array_equal(np.isnan(back), np.isnan(rows))
    # A float32 state cannot tell apart the seconds of several months.
    slack = [10 * SECOND * (column.type == "datetime") for column in schema]
    assert not (np.abs(back - read[:]) > slack).any()


def test_a_skewed_column_with_ties_becomes_standard_normal():
    random = np.random.default_rng(0)
    cells = random.geometric(0.05, 5000).astype(np.float64)
    states = fitted((WHOLE, cells)).encode(torch.from_numpy(cells[:, None]), random)
    assert kstest(states[:, 0], "norm").pvalue > 0.05


def test_no_state_decodes_to_an_impossible_value():
    random = np.random.default_rng(0)
    money, counts = random.lognormal(3, size=900).round(2).clip(max=100), 5 * random.integers(-3, 900, 900)
    levels = np.where(random.random(900) < 0.1, np.nan, 2 * random.integers(0, 200, 900))
    rows = anything(fitted((REAL, money), (WHOLE, counts), (category(400), levels)))
    assert (money.min() <= rows[:, 0]).all() and rows[:, 0].max() == 100
    assert np.array_equal(rows[:, 0], rows[:, 0].round(2))
    assert set(rows[:, 1]) <= set(range(counts.min(), counts.max() + 1, 5)) and set(rows[:, 1]) - set(counts)
    assert set(np.nan_to_num(rows[:, 2], nan=-1)) <= set(np.nan_to_num(levels, nan=-1))


def test_times_keep_their_order_and_their_distance_however_close_they_lie():
    random = np.random.default_rng(0)
    start = (10**9 + random.integers(0, 3 * 10**8, 1000)) * float(SECOND)
    end = start + random.integers(1, 60, 1000) * SECOND
    day = (end // DAY + random.integers(0, 3, 1000)) * DAY
    end[:100], start[50:150] = np.nan, np.nan
    made_end, made_day, made_start = anything(fitted((TIME, end), (DATE, day), (TIME, start))).T
    waits = (made_end - made_start) / SECOND
    assert (np.nanmin(waits), np.nanmax(waits)) == (1, 59)
    assert not (made_day < made_end // DAY * DAY).any() and not (made_day < made_start // DAY * DAY).any()
    assert not np.isnan(made_day).any() and np.nanmax(made_end) <= np.nanmax(end)
    assert (np.isnan(made_start) & ~np.isnan(made_end)).any()


def test_one_column_that_decides_another_goes_on_deciding_it():
    random = np.random.default_rng(0)
    town, mark, size = random.integers(0, 300, 3000), random.normal(50, 10, 3000), random.integers(0, 99, 3000) ** 2
    paid = np.where(town % 2, np.nan, random.normal(size=3000).round(2))
    columns = [(category(7), town % 7), (category(300), town), (Column("mark", "real"), mark), (category(2), mark > 55)]
    rows = anything(fitted(*columns, (REAL, paid), (WHOLE, size), (category(5), size % 5))).T
    assert np.array_equal(rows[0], rows[1] % 7) and np.array_equal(rows[6], rows[5] % 5)
    assert np.array_equal(np.isnan(rows[4]), rows[1] % 2 == 1)
    assert np.array_equal(rows[3], rows[2] > mark[mark <= 55].max())


@pytest.mark.parametrize("levels", [1, 3, 300])
@pytest.mark.parametrize("given", [(), (3,)])
def test_a_category_decides_the_gaps_of_categories_and_of_what_those_decide(levels, given):
    random = np.random.default_rng(0)
    status = random.integers(0, 3, 3000)
    reason = np.where(status == 2, random.integers(0, levels, 3000), np.nan)
    refund = np.where(status > 0, random.integers(0, 2, 3000), np.nan)
    rows = np.stack([reason % 2, reason, refund, status], axis=1)
    space = fit_table(rows, [category(2), category(levels), category(2), category(3)], given=given)
    values = {"condition": torch.from_numpy(rows[:, given])}
    states = 2 * torch.randn(3000, *space.shape, generator=torch.Generator().manual_seed(0))
    made = space.decode_with(states, values).numpy().T
    assert np.array_equal(~np.isnan(made[1]), made[3] == 2) and np.array_equal(~np.isnan(made[2]), made[3] > 0)
    assert np.array_equal(made[0], made[1] % 2, equal_nan=True) and {0, 1} <= set(made[2])
    back = space.decode_with(space.encode(torch.from_numpy(rows)), values)
    assert np.array_equal(back.numpy(), rows, equal_nan=True)


def test_gaps_are_decided_by_a_category_that_is_decided_itself_and_by_a_rare_level():
    random = np.random.default_rng(0)
    age, plan = random.integers(5, 80, 2000), np.where(np.arange(2000) < 6, 3, random.integers(0, 3, 2000))
    wage = np.where(age < 18, np.nan, random.integers(10, 14, 2000))
    colour = np.where(plan == 3, np.nan, random.integers(0, 5, 2000))
    columns = [(WHOLE, wage), (category(2), age < 18), (WHOLE, age), (category(5), colour), (category(4), plan)]
    wage, _, age, colour, plan = anything(fitted(*columns)).T
    assert np.array_equal(np.isnan(wage), age < 18) and np.array_equal(np.isnan(colour), plan == 3)


def test_an_order_makes_no_gap_where_a_category_decides_them():
    random = np.random.default_rng(0)
    placed = random.integers(19_000, 19_400, 2000)
    status = np.where(placed > 19_300, 0, random.integers(0, 2, 2000))
    shipped = np.where(status, placed + random.integers(1, 9, 2000), np.nan)
    space = fitted((DATE, placed * DAY), (DATE, shipped * DAY), (category(2), status))
    placed, shipped, status = anything(space).T
    assert np.array_equal(np.isnan(shipped), status == 0)
    assert not (shipped <= placed).any() and np.nanmax(shipped) <= space.bounds[1][1]


def test_a_date_given_past_the_range_moves_all_later_ones_and_makes_no_gap():
    random = np.random.default_rng(0)
    days = np.cumsum([random.integers(19_000, 19_400, 500), *random.integers(1, 9, (2, 500))], axis=0).T
    space = fit_table(days * float(DAY), [Column("day", "date", True, DAY, format="%y%m%d")] * 3, given=(0,))
    made = space.decode_with(torch.randn(50, *space.shape), {"condition": torch.full((50, 1), 19_420.0 * DAY)})
    assert (made[:, 0] == 19_420 * DAY).all() and (made.diff() > 0).all()
    assert (space.outputs(made)["sample"][:, 0] == 230304).all()


MINUTE = 60 * SECOND


@pytest.mark.parametrize(
    ("column", "increment", "start"),
    [(WHOLE, 500, 0), (REAL, 0.25, 0), (REAL, 1, 0.99), (DATE, 7 * DAY, 4 * DAY), (TIME, 15 * MINUTE, 0)],
)
@pytest.mark.parametrize(("span", "wait"), [(40, 30), (5000, 4000), (5000, 20)], ids=["few", "many", "close"])
def test_ordered_columns_keep_their_increment(column, increment, start, span, wait):
    random = np.random.default_rng(0)
    least = random.integers(1, span, 1500)
    rows = (np.stack([least, least + random.integers(1, wait, 1500)], axis=1) * increment + start).round(2)
    rows = rows.astype(np.float64)
    for places in ((), (0,), (1,)):
        space = fit_table(rows, [column] * 2, given=places)
        states = 2 * torch.randn(1500, *space.shape, generator=torch.Generator().manual_seed(0))
        made = space.decode_with(states, {"condition": torch.from_numpy(rows[:, places])}).numpy()
        assert np.array_equal(made, (((made - start) / increment).round() * increment + start).round(2))
        assert (made[:, 0] < made[:, 1]).all()


def test_ordered_columns_keep_to_their_few_values_and_each_to_its_own_increment():
    random = np.random.default_rng(0)
    sizes = np.array([1, 2, 5, 10, 20, 50, 100])
    places, spent = random.integers(0, 4, 1500), random.uniform(0, 10**6, 1500).round(2)
    columns = [sizes[places], sizes[places + random.integers(1, 4, 1500)], spent, np.ceil(spent / 250) * 250]
    small, large, spent, cap = anything(fitted(*zip((WHOLE, WHOLE, REAL, WHOLE), columns, strict=True))).T
    assert set(large) == set(sizes[1:]) and (small < large).all()
    assert not (cap % 250).any() and (spent <= cap).all()


def test_a_wide_table_keeps_relations_between_its_ends_and_sorts_rare_levels_by_their_neighbours():
    random = np.random.default_rng(0)
    rows = random.integers(0, 5, (600, 300)).astype(np.float64)
    rows[:, 290] = random.integers(0, 40, 600)
    rows[:, 291] = (rows[:, 290] % 2 == 1) ^ (random.random(600) < 0.02)
    rows[:, 292:296] = rows[:, 291:292] + 2 * random.integers(0, 2, (600, 4))
    rows[:, 299], rows[rows[:, 1] == 4, 298] = rows[:, 0] % 2, np.nan
    space = fit_table(rows, [category(40)] * 300)
    made = anything(space, 200).T
    assert np.array_equal(made[299], made[0] % 2) and np.array_equal(np.isnan(made[298]), made[1] == 4)
    (codes,) = (variable.codes for variable in space.variables if variable.column == 290)
    assert np.count_nonzero(np.diff(np.array(codes) % 2)) == 1


def invoices(count=1000):
    random = np.random.default_rng(0)
    price, quantity = random.uniform(5, 50, count).round(2), random.integers(1, 9, count)
    net = (price * quantity).round(2)
    shipping = random.uniform(0, 20, count).round(2)
    return (REAL, (net + shipping).round(2)), (REAL, price), (WHOLE, quantity), (REAL, net), (REAL, shipping)


def test_a_sum_and_a_product_hold_in_every_sample_that_they_leave_in_range():
    space = fitted(*invoices())
    total, price, quantity, net, shipping = anything(space).T
    for at, cells, wanted in ((3, net, price * quantity), (0, total, net + shipping)):
        assert np.array_equal(cells, wanted.round(2).clip(*space.bounds[at]))


def test_a_loose_formula_survives_outliers_and_zeros_and_gives_its_rows_back():
    random = np.random.default_rng(0)
    radius, height = random.lognormal(1, 0.4, (2, 3000)).round(2)
    volume = (np.pi * radius**2 * height * random.normal(1, 0.01, 3000)).round(2)
    radius[:5], height[5:9], volume[9:12] = 0, 900, 0
    rows = np.stack([radius, height, volume, random.normal(size=3000).round(2)], axis=1)
    space = fit_table(rows, [REAL] * 4)
    assert np.array_equal(space.decode(space.encode(torch.from_numpy(rows))).numpy()[12:], rows[12:])
    states = torch.randn(2000, *space.shape, generator=torch.Generator().manual_seed(0))
    radius, height, volume, _ = space.decode(states).numpy().T
    assert np.median(np.abs(np.pi * radius**2 * height / volume.clip(0.01) - 1)) < 0.02


def test_a_column_with_favourite_values_keeps_them_though_a_formula_comes_close():
    random = np.random.default_rng(0)
    actual = random.uniform(0, 1000, 3000).round(2)
    stated = (actual + random.normal(0, 3, 3000)).round(-1) + (np.arange(3000) < 30)
    rows = anything(fitted((WHOLE, stated), (REAL, actual)))
    assert (rows[:, 0] % 10 == 0).mean() > 0.8  # A formula would leave a tenth.
    assert np.median(np.abs(rows[:, 0] - rows[:, 1])) < 10


def test_chance_is_not_taken_for_a_relation():
    random = np.random.default_rng(0)
    rare = np.arange(400) == 7
    space = fitted(
        (category(2), rare), (REAL, random.normal(size=400).round(2)), (WHOLE, random.permutation(400) - 200)
    )
    assert not space.relations


def test_a_table_of_constants_has_a_state():
    assert (anything(fitted((WHOLE, np.full(5, 3)), (category(1), np.zeros(5)))) == [3, 0]).all()


@pytest.mark.parametrize("time", [0.0, 0.3, 0.6])
def test_an_untrained_network_is_the_exact_flow_of_independent_columns(time):
    network, x = TableMlp(8, 2, (2, 3, 3)).build((9,)), torch.randn(5, 9)
    means = [time * x[:, :1] / (time**2 + (1 - time) ** 2)]
    for group in x[:, 1:].split([2, 3, 3], dim=1):
        corners = ONE_HOT * torch.eye(group.shape[1])
        likelihoods = torch.distributions.Normal(time * corners, 1 - time).log_prob(group[:, None]).sum(2)
        means.append(likelihoods.softmax(1) @ corners)
    expected = (torch.cat(means, dim=1) - x) / (1 - time)
    torch.testing.assert_close(network(torch.full((5,), time), x), expected, atol=1e-4, rtol=1e-4)


def test_a_table_past_the_limit_of_columns_is_refused_with_remedies_that_work(tmp_path, monkeypatch):
    monkeypatch.setattr("dsrf.data.tabular.filling.MAX_TYPED_COLUMNS", 5)
    np.savetxt(path := tmp_path / "wide.csv", np.random.default_rng(0).normal(size=(20, 6)), delimiter=",")
    with pytest.raises(InputError, match="6 columns, past the limit of 5"):
        load_data(path, typed=True)
    assert load_data(path, typed=True, columns=["1", "2", "3", "4", "6"]).row_shape == (5,)
    assert load_data(path, typed=False).row_shape == (6,)
