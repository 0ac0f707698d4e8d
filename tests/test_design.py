"""Formulas and curve variables, against columns written out by hand."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fdalab import InputError
from fdalab.data import arguments, limits
from fdalab.data.build import build_curves, build_design, build_from_columns
from fdalab.data.design import Needs

ROWS, POINTS = 36, 6


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return {
        "id": np.repeat(np.arange(6), 6),
        "session": np.tile([1, 1, 1, 2, 2, 2], 6),
        "x": rng.normal(size=ROWS),
        "age": rng.uniform(1, 9, ROWS),
        "arm": np.tile(["b", "a", "c"], 12),
        "n": rng.integers(9, 15, ROWS),
        "y": rng.normal(size=(ROWS, POINTS)),
        "z": rng.normal(size=(ROWS, POINTS)),
        "w": rng.normal(size=(ROWS, 9)),
        "k": rng.integers(0, 9, (ROWS, POINTS)),
    }


def wide(data, names):
    """The mapping as a DataFrame, with y under the given column names."""
    numbers = pd.DataFrame({k: v for k, v in data.items() if v.ndim == 1})
    return numbers.join(pd.DataFrame(data["y"], columns=names))


def values(columns):
    return {column.name: column.values for column in columns}


def test_fixed_columns_and_their_names(data):
    design = build_design("y ~ arm * x + log(age) + I(log(age)^2)", data)
    x, b, c = data["x"], data["arm"] == "b", data["arm"] == "c"
    expected = {
        "Intercept": np.ones(ROWS),
        "arm[b]": b,
        "arm[c]": c,
        "x": x,
        "log(age)": np.log(data["age"]),
        "I(log(age)**2)": np.log(data["age"]) ** 2,
        "arm[b]:x": b * x,
        "arm[c]:x": c * x,
    }
    assert list(values(design.fixed)) == list(expected)
    assert_allclose(list(values(design.fixed).values()), list(expected.values()))


def test_plain_numeric_terms_are_what_the_formula_engine_makes(data):
    quick = build_design("y ~ x * age + z:x", data).fixed
    general = values(build_design("y ~ x * age + z:x + arm", data).fixed)
    assert [column.name for column in quick] == ["Intercept", "x", "age", "x:age", "z:x"]
    for column in quick:
        assert_array_equal(column.values, general[column.name])


def test_a_categorical_keeps_its_own_reference_level(data):
    data["arm"] = pd.Categorical(data["arm"], ["unused", "c", "b", "a"])
    assert list(values(build_design("y ~ arm", data).fixed)) == ["Intercept", "arm[b]", "arm[a]"]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("x", []),
        ("(1 | id)", [("id", ["Intercept"], True)]),
        ("(x | id)", [("id", ["Intercept", "x"], True)]),
        ("(x || id)", [("id", ["Intercept", "x"], False)]),
        ("(1 | id) + (0 + x | id)", [("id", ["Intercept", "x"], False)]),
        ("(x - 1 | id)", [("id", ["x"], True)]),
        ("(1 | id/session)", [("id", ["Intercept"], True), ("id:session", ["Intercept"], True)]),
        (
            "(1 | id:session) + (0 + z | id)",
            [("id", ["z"], True), ("id:session", ["Intercept"], True)],
        ),
    ],
)
def test_random_terms(data, terms, expected):
    random = build_design(f"y ~ {terms}", data).random
    assert [(t.group, list(values(t.columns)), t.correlated) for t in random] == expected
    for term in random:
        groups = list(zip(*(data[name] for name in term.group.split(":")), strict=True))
        assert_array_equal(np.reshape(list(term.labels[term.codes]), (ROWS, -1)), groups)


def test_nesting_is_recognised_from_the_labels(data):
    data["litter"] = data["id"] // 2
    assert [t.group for t in build_design("y ~ (1|id) + (1|litter)", data).random] == [
        "litter",
        "id",
    ]


def test_predictor_curves_keep_their_own_grids(data):
    grid = np.linspace(0, 1, 9)
    design = build_design("x ~ z + w:arm + (0 + age + w || id)", data, grid={"w": grid})
    columns = {column.name: column for column in design.fixed}
    assert_array_equal(columns["z"].grid, np.arange(1, 7))
    assert_array_equal(columns["w:arm[b]"].grid, grid)
    assert_array_equal(columns["w:arm[b]"].values, data["w"] * (data["arm"] == "b")[:, None])
    assert [column.is_curve for column in design.random[0].columns] == [False, True]


def test_a_gap_in_a_concurrent_curve_is_a_gap_in_the_response_only_there(data):
    data["z"][3, 2] = np.nan
    design = build_design("y ~ I(z > 0)", data, grid={"y": np.arange(6) / 5})
    assert np.argwhere(np.isnan(design.response.values)).tolist() == [[3, 2]]
    assert_array_equal(design.fixed[1].grid, design.response.grid)
    assert not np.isnan(data["y"]).any()


def test_offsets_and_trials(data):
    poisson = build_design("k ~ offset(log(n)) + offset(z)", data, family="poisson")
    assert_allclose(poisson.offset, np.log(data["n"])[:, None] + data["z"])
    data["k"][0], data["n"][0] = 0, 0
    paired = build_design("cbind(k, n - k) ~ x", data, family="binomial")
    named = build_design("k ~ x", data, family="binomial", trials="n")
    for design in (paired, named):
        assert (design.trials[1:] == data["n"][1:, None]).all()
        assert_array_equal(design.response.values[1:], data["k"][1:])
        assert np.isnan(design.response.values[0]).all()


@pytest.mark.parametrize("pattern", ["y_{}", "y.{}", "y{}", " Y_{} "])
def test_families_of_columns_are_ordered_by_number(data, pattern):
    positions = [1, 10, 2, 30, 4, 5]
    table = wide(data, [pattern.format(s) for s in positions]).assign(yAUC=1.0, y_mean=2.0)
    response = build_design("y ~ x", table).response
    assert_array_equal(response.grid, sorted(positions))
    assert_array_equal(response.values, data["y"][:, np.argsort(positions)])


def test_positions_may_be_negative_or_fractional(data):
    table = wide(data, ["y_-1.5", "y_-0.5", "y_0", "y_1e-1", "y_0.25", "y_2"]).assign(y2=0.0)
    assert build_design("y ~ x", table).response.grid.tolist() == [-1.5, -0.5, 0, 0.1, 0.25, 2]


@pytest.mark.parametrize(
    ("last", "message"),
    [("y_05", "same point"), ("y.6", "several ways"), ("Y_6", "several ways")],
)
def test_an_unclear_family_is_refused(data, last, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x", wide(data, ["y_1", "y_2", "y_3", "y_4", "y_5", last]))


@pytest.mark.parametrize(
    ("column", "written"),
    [
        ("visit.time", "visit.time"),
        ("body mass", "body mass"),
        ("time in days", "time in days"),
        ("weight (kg)", "`weight (kg)`"),
        ("a + b | c ~ d", "`a + b | c ~ d`"),
        ("âge", "a\u0302ge"),
        ("class", "class"),
        ("C", "C"),
        ("Dose", "dose"),
    ],
)
def test_unusual_names(data, column, written):
    data[column] = data.pop("age")
    design = build_design(f"y ~ {written} + sqrt({written}) + ({written} | id)", data)
    assert list(values(design.fixed)) == ["Intercept", column, f"sqrt({column})"]
    assert_array_equal(design.random[0].columns[1].values, data[column])


def test_columns_of_other_types(data):
    table = pd.DataFrame({"y": list(data["y"]), "x": data["x"].astype(object)})
    table["n"], table["old"] = pd.array(data["n"], dtype="Int64"), data["age"] > 5
    table.loc[4, "n"] = pd.NA
    design = build_design("y ~ x + n + old", table)
    assert design.left_out == {"missing n": 1}
    expected = np.delete([data["x"], data["n"], data["age"] > 5], 4, axis=1)
    assert_array_equal([column.values for column in design.fixed[1:]], expected)
    assert_array_equal(design.response.values, np.delete(data["y"], 4, axis=0))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x +", {}, "no term beside it"),
        ("y ~ x + 1 | id", {}, "own parentheses"),
        ("y ~ x + (1 | id", {}, "not closed"),
        ("y ~ x (1 | id)", {}, "lacks a +"),
        ("y ~ x age", {}, r"Is a \+ missing"),
        ("y ~ lgo(age)", {}, "Did you mean 'log'"),
        ("y ~ (1 | id + session)", {}, "a random term is"),
        ("y + z ~ x", {}, "one response"),
        ("y ~ .", {}, "terms are variables"),
        ("y ~ y", {}, "also on the right"),
        ("y ~ 0", {}, "no fixed effect"),
        ("y ~ log(x)", {}, r"'log\(x\)' is infinite or undefined in row 1"),
        ("log(y) ~ x", {}, r"'log\(y\)' is infinite or undefined"),
        ("y ~ scale(z)", {}, "one value at a time"),
        ("arm ~ x", {}, "'arm' should hold numbers"),
        ("y ~ w", {}, "'w' acts point by point"),
        ("x ~ z:w", {}, "different grids"),
        ("x ~ z + I(2 * z)", {}, "aliased with 'z'"),
        ("y ~ (1 | z)", {}, "'z' is a curve"),
        ("y ~ (1 | id) + (1 | id)", {}, "appears twice"),
        ("y ~ (1 | id) + (1 | id:session) + (1 | session:id)", {}, "same groups"),
        ("y ~ (session | id/session)", {}, "never varies within a level of 'id:session'"),
        ("y ~ x", {"grid": [1, 2, 3]}, "has 6 points"),
        ("y ~ x", {"grid": [1, 2, 2, 3, 4, 5]}, "strictly increasing"),
        ("y ~ x", {"grid": {"z": range(6)}}, "grid names 'z'"),
        ("y ~ x", {"family": "gamma"}, "family must be one of"),
        ("y ~ x", {"family": "poisson"}, "must hold counts"),
        ("I(k / 2) ~ x", {"family": "poisson"}, "whole numbers"),
        ("k ~ x", {"family": "binomial"}, "cbind"),
        ("k ~ x", {"family": "binomial", "trials": "session"}, "more successes than trials"),
        ("k ~ x", {"family": "binomial", "trials": "age"}, "trials of 'k' must be counts"),
        ("cbind(k, n) ~ x", {}, "need family='binomial'"),
        ("I(0 * y) ~ x", {}, "same in every row"),
        ("x ~ age", {"needs": Needs("m", response="curve")}, "m needs a curve"),
        ("y ~ age", {"needs": Needs("m", response="number")}, "m needs one number"),
        ("y ~ z", {"needs": Needs("m", curves="no")}, "'z' is a curve, and m"),
        ("x ~ age", {"needs": Needs("m", curves="required")}, "m needs a curve on the right"),
        ("y ~ x", {"needs": Needs("m", random="required")}, "m needs a random term"),
        ("y ~ (1 | id/session)", {"needs": Needs("m", nesting=False)}, "m takes one random term"),
        ("y ~ offset(x)", {"needs": Needs("m")}, "m takes no offset"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, data, **options)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["about 3", *range(ROWS - 1)], "'about 3' in row 0"),
        ([f"{k}%" for k in range(ROWS)], "'0%' in row 0"),
        (pd.date_range("2020-01-01", periods=ROWS), "since the first visit"),
        (np.zeros(ROWS - 1), "one row a curve"),
        (np.zeros((ROWS, 2, 2)), "3 dimensions"),
        ([[0.0] * (4 + k % 2) for k in range(ROWS)], "differ in length"),
        (np.full(ROWS, np.nan), "36 with missing x"),
    ],
)
def test_unusable_columns(data, column, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x", data | {"x": column})


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"xyg10+-*:/|()~,^`'.", "||", "log(", "I(", "C("])))
def test_any_formula_is_built_or_refused(pieces):
    rng = np.random.default_rng(0)
    data = {"y": rng.random((12, 4)), "x": rng.random(12), "g": list("abc") * 4}
    try:
        design = build_design("y ~ " + " ".join(pieces), data)
    except InputError as error:
        assert "_v" not in str(error) and "\n" not in str(error)
    else:
        assert all(np.isfinite(column.values).all() for column in design.fixed)


def test_new_rows_are_coded_as_the_fit_was(data):
    formula = "y ~ arm + poly(x, 2) + scale(age) + C(session) + (x | id/session)"
    design = pickle.loads(pickle.dumps(build_design(formula, data)))
    new = design.for_new({k: v[[10, 3]] for k, v in data.items() if k != "y"})
    for old, column in zip(design.fixed, new.fixed, strict=True):
        assert_allclose(column.values, old.values[[10, 3]])
    assert [term.codes.tolist() for term in new.random] == [[1, 0], [3, 1]]


def test_new_groups_get_the_code_minus_one(data):
    design = build_design("y ~ x + (1 | id/session)", data)
    new = design.for_new(
        {"x": [0, 0, 0, np.nan, 0], "id": ["2", "2", "9", "1", None], "session": [2, 3, 1, 1, 1]}
    )
    assert [term.codes.tolist() for term in new.random] == [[2, 2, -1, -1], [5, -1, -1, -1]]
    assert (new.rows.tolist(), new.left_out) == ([0, 1, 2, 4], {"missing x": 1})
    assert design.for_new({"x": [1.0]}).subject.tolist() == [-1]


def test_designs_without_a_formula(data):
    data["age (`y`)"] = data["age"]
    design = build_from_columns("y", ["age (`y`)", "x"], data, group="id")
    assert_array_equal([column.values for column in design.fixed], [data["age"], data["x"]])
    assert_array_equal(design.subject, data["id"])
    table = wide(data, [f"y_{s}" for s in range(0, 12, 2)]).set_index(np.arange(ROWS) + 5)
    for given_as in [
        ("y", table),
        (table,),
        (pd.DataFrame(data["y"], table.index, range(0, 12, 2)),),
    ]:
        curve, rows = build_curves(*given_as)
        assert_array_equal(curve.values, data["y"])
        assert curve.grid.tolist() == [0, 2, 4, 6, 8, 10] and rows.equals(table.index)


def test_a_large_table_is_copied_about_once():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 2, (1000, 1440), dtype=np.int8)).add_prefix("y_")
    table = table.assign(id=np.arange(1000) // 5, x=rng.random(1000))
    tracemalloc.start()
    design = build_design("y ~ x + (x | id)", table, family="binomial")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * design.response.values.nbytes


def test_sizes_past_the_limits_are_refused_before_any_copy():
    huge = {"y": np.broadcast_to(0.0, (100_000, 10_000)), "x": np.broadcast_to(0.0, 100_000)}
    with pytest.raises(InputError, match=r"100,000 rows of 10,000 points, 7\.5 GiB"):
        build_design("y ~ x", huge)
    many = {"y": np.random.default_rng(0).random((1200, 4)), "id": np.arange(1200) // 2}
    with pytest.raises(InputError, match=r"599 of them for 'C\(id\)'"):
        build_design("y ~ C(id)", many)


def test_the_memory_guard(monkeypatch):
    monkeypatch.delenv("FDALAB_MEMORY_GIB", raising=False)
    with pytest.raises(InputError, match=r"A job needs about 1,048,576\.0 GiB"):
        limits.check_memory(2**50, "A job")
    monkeypatch.setenv("FDALAB_MEMORY_GIB", "1")
    limits.check_memory(2**29, "A job")
    with pytest.raises(InputError, match=r"2\.0 GiB of memory, and 1\.0 GiB is available"):
        limits.check_memory(2**31, "A job")


@pytest.mark.parametrize(
    ("check", "good", "bad"),
    [
        (arguments.check_count, np.int64(3), [0, 2.5, True, "3", None]),
        (arguments.check_positive, 0.5, [0, -1, np.inf, np.nan, "1"]),
        (arguments.check_share, 0.95, [0, 1, 95, np.nan, None]),
    ],
)
def test_argument_checks(check, good, bad):
    check("option", good)
    for value in bad:
        with pytest.raises(InputError, match="option must"):
            check("option", value)


def test_aliasing_that_gaps_cause_mentions_the_gaps(data):
    data["x"][data["session"] == 2] = np.nan
    with pytest.raises(InputError, match=r"'session' is constant.*18 rows \(missing x\)"):
        build_design("y ~ x + session", data)


def test_the_raw_covariates_of_the_rows_used():
    rng, dose = np.random.default_rng(0), np.arange(12) % 3
    data = {"y": rng.normal(size=(12, 5)), "w": rng.normal(size=(12, 5)), "dose": dose}
    data |= {"Age": np.r_[np.nan, 1:12], "id": np.arange(12) // 4}
    found = build_design("y ~ C(dose) + I(dose * w) + log(age) + (1 | id)", data).covariates
    assert set(found) == {"dose", "w", "Age"} and list(found["dose"].categories) == [0, 1, 2]
    assert_allclose(found["Age"], data["Age"][1:])
    assert_allclose(found["w"], data["w"][1:])
