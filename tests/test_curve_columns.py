"""No point of a curve is lost or misplaced without a word, however its column is named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fdalab
from fdalab import InputError
from fdalab.data.build import build_curves

VALUES = np.random.default_rng(0).normal(size=(8, 6))


def curve(names):
    return build_curves("y", pd.DataFrame(VALUES, columns=names))[0]


def test_a_position_may_have_a_plus_sign():
    assert_array_equal(curve([f"y_{k:+}" for k in range(-2, 4)]).grid, np.arange(-2, 4))


@pytest.mark.parametrize(
    "names",
    [
        "y0 y0.5 y1 y2 y3 y4",
        "y_0 y_0_5 y_1 y_2 y_3 y_4",
        "y..2 y..1 y.0 y.1 y.2 y.3",
        "y-2 y-1 y0 y1 y2 y3",
        "y_1 y_2 y_3 y_4 y_5 y__6",
    ],
)
def test_a_point_whose_position_cannot_be_read_is_refused(names):
    with pytest.raises(InputError, match="would be left out of the curve 'y'"):
        curve(names.split())


def test_another_variable_with_a_similar_name_is_no_near_miss():
    assert_array_equal(curve(["y_1", "y_2", "y_3", "y_4", "y2_1", "y_1_sd"]).grid, [1, 2, 3, 4])


def test_a_table_in_a_mapping_is_put_in_numeric_order():
    table = pd.DataFrame(VALUES, columns=[f"y_{k}" for k in range(7, 13)])
    found = build_curves("y", {"y": table.sort_index(axis=1)})[0]
    assert_array_equal(found.values, VALUES)
    assert_array_equal(found.grid, np.arange(7, 13))


def test_a_covariate_among_numbered_columns_is_not_taken_for_a_point():
    with pytest.raises(InputError, match="but for 'id'"):
        fdalab.fpca(pd.DataFrame(VALUES).assign(id=range(8)))


@pytest.mark.parametrize("row", [0, 3])
def test_none_in_a_column_of_arrays_is_a_curve_with_no_values(row):
    curves = [None if k == row else own for k, own in enumerate(VALUES)]
    found = build_curves("y", pd.DataFrame({"y": curves}))[0].values
    assert_array_equal(found, np.where(np.arange(8)[:, None] == row, np.nan, VALUES))


def test_from_long_merges_positions_that_differ_by_rounding_and_names_a_faulty_covariate():
    trial, step = np.divmod(np.arange(48), 6)
    onset = 17.3 * trial
    long = pd.DataFrame({"trial": trial, "s": (onset + 0.1 * step) - onset, "y": VALUES.ravel()})
    long["dose"] = np.arange(48) == 5
    assert long["s"].nunique() > 6
    with pytest.warns(UserWarning, match="Left out 'dose'"):
        wide = fdalab.from_long(long, "y", position="s", by="trial")
    assert list(wide) == ["trial", "y_0", "y_0.1", "y_0.2", "y_0.3", "y_0.4", "y_0.5"]
    assert_array_equal(wide.iloc[:, 1:], VALUES)
