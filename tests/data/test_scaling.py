import numpy as np
import pytest

from bayesmf.data import additive_fit, separable_scale

pytestmark = pytest.mark.filterwarnings("error")


def scale(values):
    return np.outer(*separable_scale(values))


def walks(shape=(60, 5, 4)):
    return np.random.default_rng(0).normal(size=shape).cumsum(axis=0)


def awkward(case):
    values = walks()
    line = 0.1 * np.arange(60)
    if case == "odd series":
        values[:, 0, 0], values[:, 1, 1], values[:, 2, 2], values[1:, 3, 3] = 0.3, line, np.nan, np.nan
        values[np.arange(60) % 3 > 0, 4, 0] = values[10:40] = np.nan
    elif case == "constant row":
        values[:, 0] = [1, 2, 3, 4]
    elif case == "linear column":
        values[:, :, 0] = line[:, None]
    elif case == "two groups":
        values[:, :2, :2] = values[:, 2:, 2:] = 5.0
    elif case == "one column":
        values[:, 0] = 7.0
        return values[:, :, :1]
    elif case == "one period":
        return values[:1]
    return values


@pytest.mark.parametrize(
    "case", ["plain", "odd series", "constant row", "linear column", "two groups", "one column", "one period"]
)
def test_scale_follows_units_and_order(case):
    values, rng = awkward(case), np.random.default_rng(1)
    _, n_rows, n_cols = values.shape
    units = np.outer(10.0 ** rng.uniform(-9, 9, n_rows), 10.0 ** rng.uniform(-9, 9, n_cols))
    np.testing.assert_allclose(scale(values * units), scale(values) * units, rtol=1e-10)
    rows, cols = rng.permutation(n_rows), rng.permutation(n_cols)
    np.testing.assert_allclose(scale(values[:, rows][:, :, cols]), scale(values)[rows][:, cols], rtol=1e-10)


def test_scale_is_the_additive_fit_to_log_deviations_of_changes():
    values = walks()
    rows, cols = additive_fit(np.log(np.diff(values, axis=0).std(axis=0, ddof=1)))
    np.testing.assert_allclose(scale(values), np.exp(rows[:, None] + cols))


def test_degenerate_series_are_left_out():
    values, without = walks(), walks()
    values[:, 0, 0], values[:, 1, 1], values[1:, 2, 2] = 1e6, 0.1 * np.arange(60), np.nan
    values[[5, 6, 20], 1, 1] = np.nan
    without[:, [0, 1, 2], [0, 1, 2]] = np.nan
    np.testing.assert_allclose(scale(values), scale(without))


def test_every_third_period_gives_the_scale_of_one_period():
    values = walks((900, 3, 3))
    values[np.arange(900) % 3 > 0] = np.nan
    np.testing.assert_allclose(scale(values), 1, atol=0.15)  # five standard errors


@pytest.mark.parametrize("fill", [0.0, np.nan, 1e-200, 1e200])
def test_scale_is_always_finite_and_positive(fill):
    partly = walks()
    partly[:, 0] *= fill
    for values in (np.full((5, 2, 3), fill), partly):
        assert np.isfinite(np.log(scale(values))).all()


@pytest.mark.parametrize("shape", [(6, 4), (3, 9), (5, 1), (1, 1)])
@pytest.mark.parametrize("missing", [0, 0.3, 0.7])
def test_additive_fit_is_least_squares(shape, missing):
    rng = np.random.default_rng(2)
    table = np.where(rng.random(shape) < missing, np.nan, rng.normal(size=shape))
    i, j = np.nonzero(~np.isnan(table))
    design = np.hstack([np.eye(shape[0])[i], np.eye(shape[1])[j]])
    rows, cols = additive_fit(table)
    np.testing.assert_allclose(rows[i] + cols[j], design @ np.linalg.pinv(design) @ table[i, j], atol=1e-12)
    assert cols.mean() == pytest.approx(0, abs=1e-12)


def test_empty_rows_and_columns_get_typical_effects():
    rows, cols = additive_fit(np.array([[1, 3, np.nan], [5, 7, np.nan], [np.nan] * 3]))
    np.testing.assert_allclose([*rows, *cols], [2, 6, 4, -1, 1, 0], atol=1e-12)
