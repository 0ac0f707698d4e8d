"""Long tables whose curves have positions of their own, or positions that are times."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import fdalab
from fdalab import InputError
from fdalab.data.build import build_design

pytestmark = pytest.mark.filterwarnings("ignore:.*To choose for yourself")


@pytest.fixture(scope="module")
def speech():
    """Curves of 22 to 57 points. One group lies higher by 1."""
    rng, parts = np.random.default_rng(0), []
    for word in range(60):
        t, speaker = np.linspace(0, 1, rng.integers(22, 58)), word // 5
        y = np.sin(3 * t) + speaker % 2 + 0.2 * np.cos(speaker) + rng.normal(0, 0.3, len(t))
        parts.append(pd.DataFrame({"id": speaker, "word": word, "g": speaker % 2, "t": t, "y": y}))
    return pd.concat(parts, ignore_index=True)


def one_curve(t, y, **options):
    wide = fdalab.from_long(
        {"id": [0] * len(y), "t": t, "y": y}, "y", position="t", by="id", **options
    )
    return wide.iloc[0, 1:].rename(lambda name: float(name[2:])).astype(float)


def test_a_nearly_empty_grid_points_to_a_common_one_on_which_the_effect_is_found(speech):
    raw = fdalab.from_long(speech, "y", position="t", by="word")
    assert "from_long(..., points=)" in repr(fdalab.fui("y ~ g + (1 | id)", raw, draws=100))
    with pytest.warns(UserWarning, match="interpolated 60 curves"):
        wide = fdalab.from_long(speech, "y", position="t", by="word", points=50)
    assert wide.shape == (60, 53) and wide.notna().all(axis=None)
    assert not build_design("y ~ g + (1 | id)", wide).notes
    bands = fdalab.fui("y ~ g + (1 | id)", wide).bands().query("term == 'g'")
    assert (bands["joint_lower"] > 0).all() and abs(bands["estimate"].mean() - 1) < 0.2


def test_row_order_units_and_library_do_not_matter(speech):
    options = dict(position="t", by="word", points=20)
    expected = fdalab.from_long(speech, "y", **options)
    shuffled = speech.sample(frac=1, random_state=0).assign(t=lambda d: 300 * d["t"] - 100)
    found = fdalab.from_long(shuffled, "y", **options).sort_values("word")
    assert_allclose(found, expected, atol=1e-5)
    for table in (pl.from_pandas(speech), pa.table(speech), dict(speech.items())):
        assert_frame_equal(fdalab.from_long(table, "y", **options), expected)


def test_dense_curves_are_interpolated_and_sparse_ones_binned():
    dense, sparse = np.linspace(1.5, 7.5, 20), [0, 2.9, 3.3, 10]
    long = pd.DataFrame({"id": [0] * 20 + [1] * 4, "t": [*dense, *sparse]}).eval("y = 2 * t")
    with pytest.warns(UserWarning, match="interpolated 1 curves.*binned 1 curves"):
        wide = fdalab.from_long(long, "y", position="t", by="id", points=11)
    nan = np.nan
    assert_allclose(wide.iloc[0, 1:], [nan, nan, 4, 6, 8, 10, 12, 14, nan, nan, nan])
    assert_allclose(wide.iloc[1, 1:], [0, nan, nan, 6.2, *[nan] * 6, 20])
    assert "binned 1" in wide.attrs["note"]


def test_a_missing_value_and_a_break_in_the_recording_stay_gaps():
    t = np.r_[0:30, 70:101].astype(float)
    found = one_curve(t, np.where(t == 10, np.nan, t), points=21)
    assert list(found.index[found.isna()]) == [10, *range(30, 70, 5)]
    assert_allclose(found.dropna(), found.dropna().index)


@pytest.mark.filterwarnings("error")
def test_a_grid_and_a_method_of_ones_own():
    t, y = [-5, 0.8, 1.1, 2.9, 3.6], [9, 1, 2, 4, 9]
    assert_allclose(one_curve(t, y, points=[1, 2, 3], method="bin"), [1.5, np.nan, 4])
    assert_allclose(one_curve(t, y, points=[1, 2], method="interpolate"), [5 / 3, 3])


@pytest.mark.parametrize("method", ["interpolate", "bin"])
def test_binary_curves_stay_binary_and_keep_their_rate(method):
    rng = np.random.default_rng(0)
    found = one_curve(np.arange(4000), rng.integers(2, size=4000), points=2000, method=method)
    assert set(found) == {0, 1} and abs(found.mean() - 0.5) < 0.04


CLOCK = ["8:00", "08:30", "13:15:00"]
STAMPS = pd.to_datetime([f"2024-03-31 {time}" for time in CLOCK], format="mixed")


@pytest.mark.parametrize(
    ("times", "unit", "expected"),
    [
        (CLOCK, None, [8, 8.5, 13.25]),
        (CLOCK, "minutes", [480, 510, 795]),
        (STAMPS.time, None, [8, 8.5, 13.25]),
        (pl.Series(list(STAMPS.time)), None, [8, 8.5, 13.25]),
        (STAMPS, None, [8, 8.5, 13.25]),
        (STAMPS.tz_localize("Europe/Paris"), None, [8, 8.5, 13.25]),  # the clocks changed that day
        (["2024-01-01T23:00Z", "2024-01-02T00:00Z", "2024-01-02T01:30Z"], None, [23, 24, 25.5]),
        ([datetime.date(2024, 2, day) for day in (3, 4, 13)], None, [0, 1, 10]),
        (["2024/02/03", "2024/02/04", "2024/02/13"], None, [0, 1, 10]),
        (pd.to_timedelta([-20, 0, 1500], "ms"), None, [-0.02, 0, 1.5]),
        (pd.to_timedelta([-20, 0, 1500], "ms").astype(str), "milliseconds", [-20, 0, 1500]),
    ],
)
def test_positions_that_are_times(times, unit, expected):
    assert_array_equal(one_curve(times, [1, 2, 3], unit=unit).index, expected)


def test_days_line_up_by_the_clock():
    long = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=8, freq="6h"), "y": range(8)})
    with pytest.warns(UserWarning, match="'t' was read as hours since the midnight"):
        wide = fdalab.from_long(long.assign(day=long["t"].dt.day), "y", position="t", by="day")
    assert wide.iloc[1].to_dict() == {"day": 2, "y_0": 4, "y_6": 5, "y_12": 6, "y_18": 7}


@pytest.mark.parametrize(
    ("t", "options", "message"),
    [
        ([0, 1], {"points": 1}, "at least 2"),
        ([0, 1], {"points": "50"}, "whole number"),
        ([0, 1], {"points": 10**9}, "at most"),
        ([0, 1], {"points": [2, 1]}, "increasing"),
        ([0, 1], {"method": "bin"}, "points=50"),
        ([0, 1], {"unit": "hours"}, "no clock times"),
        ([0, 0], {"points": 5}, "second value"),
        (["8:00", None], {}, "'t' is missing in row 1"),
        (["01/02/2024", "01/03/2024"], {}, "to_datetime"),
        (["8:00 AM", "8:00 PM"], {}, "like 13:30"),
        (["8:00", "noon"], {}, "should hold numbers"),
    ],
)
def test_refusals(t, options, message):
    with pytest.raises(InputError, match=message):
        one_curve(t, [1, 2], **options)
