"""Awkward and bad input, in every model that it applies to."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import fdalab
from fdalab import InputError

CURVE_RESPONSE = ["fui", "fmem", "famm", "wfmm"]
SCALAR_RESPONSE = ["sofr_fpca", "sofr_spline"]
FORMULA = CURVE_RESPONSE + SCALAR_RESPONSE
MIXED = [*FORMULA, "fnmem"]
EVERY = [*MIXED, "fpca"]
QUICK = {
    "fui": {"draws": 200},
    "fmem": {"draws": 200},
    "famm": {"draws": 200, "basis_size": 6, "intercept_basis_size": 6},
    "wfmm": {"draws": 200, "burn_in": 50},
    "sofr_fpca": {"components": 2},
    "sofr_spline": {"basis_size": 6},
}
SUBJECTS, VISITS, POINTS = 20, 4, 16
Y = [f"y_{point}" for point in range(1, POINTS + 1)]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def make_table():
    """A curve y and a number score, which depend on x; `between` is constant within subjects."""
    rng = np.random.default_rng(1)
    rows, s = SUBJECTS * VISITS, np.linspace(0, 1, POINTS)
    subject, x = np.repeat(np.arange(SUBJECTS), VISITS), rng.normal(size=rows)
    waves = np.array([np.ones(POINTS), np.sin(np.pi * s), np.cos(np.pi * s)])
    own = rng.normal(size=(SUBJECTS, 3))[subject] + 0.3 * rng.normal(size=(rows, 3))
    y = 3 + np.outer(x, 1 + s) + own @ waves + 0.3 * rng.normal(size=(rows, POINTS))
    score = x + y @ s / 4 + rng.normal(size=SUBJECTS)[subject] + 0.3 * rng.normal(size=rows)
    covariates = {
        "id": subject,
        "visit": np.tile(np.arange(VISITS), SUBJECTS),
        "x": x,
        "between": rng.normal(size=SUBJECTS)[subject],
        "arm": rng.choice(["a", "b"], rows),
        "score": score,
    }
    return pd.DataFrame(covariates).join(pd.DataFrame(y, columns=Y))


@pytest.fixture
def table():
    return make_table()


def line(x, level, slope):
    return level + slope * x


def run(model, table, terms="x + (1 | id)", curve="y", unit=1.0, mean=line, **options):
    """The same analysis in each model, as nearly as it allows. ``unit`` is the response's."""
    if model == "fpca":
        return fdalab.fpca(curve, table, components=2)
    if model == "fnmem":
        options = {"group": "id", "random": "level", "nodes": 1, "draws": 200, "seed": 0} | options
        return fdalab.fnmem(curve, mean, table, start={"level": unit, "slope": unit}, **options)
    formula = f"{curve} ~ {terms}" if model in CURVE_RESPONSE else f"score ~ `{curve}` + {terms}"
    return getattr(fdalab, model)(formula, table, seed=0, **QUICK[model] | options)


@cache
def clean(model):
    return run(model, make_table())


def estimates(fit):
    """Rows of term, s, estimate and se. Of principal components: the mean and the total sd."""
    if hasattr(fit, "bands"):
        return fit.bands()[["term", "s", "estimate", "se"]]
    mean, sd = fit.mean, np.sqrt(np.sum(fit.eigenvalues))
    return pd.DataFrame({"term": "mean", "s": mean.index, "estimate": mean.to_numpy(), "se": sd})


def assert_same_fit(model, fit, scale=1.0, terms=None):
    """Within a hundredth of a standard error, or within the error of wfmm's short chains."""
    found, expected = estimates(fit), estimates(clean(model))
    assert_frame_equal(found[["term", "s"]], expected[["term", "s"]])
    if terms:
        found, expected = (t[t["term"].isin(terms)] for t in (found, expected))
    slack = 0.6 if model == "wfmm" else 0.01
    assert_allclose(
        (found["estimate"] / scale - expected["estimate"]) / expected["se"], 0, atol=slack
    )
    assert_allclose(found["se"] / scale, expected["se"], rtol=slack / 2)


def text(fit):
    return " ".join(repr(fit).lower().split())


@pytest.mark.parametrize("model", EVERY)
def test_gaps_in_an_unused_column_lose_no_row(model, table):
    fit = run(model, table.assign(trial=np.where(table["visit"] > 1, np.nan, 1.0), note=None))
    assert_frame_equal(estimates(fit), estimates(clean(model)))
    assert "left out" not in text(fit)


@pytest.mark.parametrize("model", MIXED)
def test_gaps_in_a_covariate_lose_those_rows_and_are_counted(model, table):
    table.loc[[3, 8, 9], "x"] = np.nan
    fit = run(model, table)
    assert "rows left out 3 (missing x)" in text(fit)
    assert fit.fitted.index.equals(table.index.drop([3, 8, 9]))
    assert_frame_equal(estimates(fit), estimates(run(model, table.dropna())))


@pytest.mark.parametrize("model", EVERY)
def test_columns_are_in_numeric_order_and_a_neighbour_is_no_part(model, table):
    table = table.rename(columns=lambda name: name.replace("y_", "y.")).assign(yAUC=1e6)
    assert_frame_equal(estimates(run(model, table.sort_index(axis=1))), estimates(clean(model)))


@pytest.mark.parametrize("model", MIXED)
def test_one_curve_a_subject(model, table):
    with pytest.raises(InputError, match=r"'id' has one row.*Drop the random term"):
        run(model, table.assign(id=table.index))


@pytest.mark.parametrize("model", FORMULA)
def test_aliased_covariates_are_named(model, table):
    table = table.assign(same=5.0, copy=table["x"], site="north")
    for extra, names in [
        ("same", "'same'.*'Intercept'"),
        ("site", "'site'.*'Intercept'"),
        ("copy", "'copy' is aliased with 'x'"),
    ]:
        with pytest.raises(InputError, match=names):
            run(model, table, f"x + {extra} + (1 | id)")


def test_aliased_covariates_of_a_nonlinear_mean_are_named(table):
    with pytest.raises(InputError, match="'x'"):
        run("fnmem", table.assign(x=5.0))


@pytest.mark.parametrize("model", FORMULA)
def test_random_terms_that_the_data_cannot_support(model, table):
    with pytest.raises(InputError, match="'between' never varies within a level of 'id'"):
        run(model, table, "x + (between | id)")
    with pytest.raises(InputError, match="random term for 'id' has 4 effects"):
        run(model, table, "x + (C(visit) | id)")


def test_a_nonlinear_random_slope_that_the_data_cannot_support(table):
    """The subjects differ in level only, and x never varies within them."""
    fit = run("fnmem", table.assign(x=table["between"]), random=["level", "slope"])
    assert (fit.pointwise.status == "boundary").any()
    assert "boundary" in text(fit)


@pytest.mark.parametrize("model", FORMULA)
def test_a_random_slope_without_variance_is_a_flagged_fit(model, table):
    # Take out each subject's own trend in the visit, so that not even chance leaves any.
    trend, columns = table["visit"] - table["visit"].mean(), ["x", "score", *Y]
    slopes = table[columns].mul(trend, axis=0).groupby(table["id"]).transform("mean")
    table[columns] -= slopes.mul(trend / np.mean(trend**2), axis=0)
    fit = run(model, table, "x + visit + (visit | id)")
    assert np.isfinite(estimates(fit)[["estimate", "se"]]).all(axis=None)
    assert "boundary" in text(fit)


@pytest.mark.parametrize("value", [0.0, np.nan], ids=["constant", "missing"])
@pytest.mark.parametrize("model", EVERY)
def test_a_dead_location_is_flagged_and_the_rest_fitted(model, value, table):
    fit = run(model, table.assign(y_1=value))
    words = ["constant"] if value == 0 else ["all missing", "empty", "no values", "too few"]
    assert any(word in text(fit) for word in words)
    found, expected = (estimates(f).query("s > 3") for f in (fit, clean(model)))
    assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=1.5)
    assert (found["se"] > 0).all()


@pytest.mark.parametrize("model", EVERY)
def test_shuffled_rows_and_text_ids(model, table):
    table = table.sample(frac=1, random_state=0)
    fit = run(model, table.assign(id=[f"mouse {7 * k % SUBJECTS}" for k in table["id"]]))
    assert_same_fit(model, fit)
    if model != "fpca":
        assert fit.fitted.index.equals(table.index)
        assert_allclose(
            fit.fitted.sort_index(), clean(model).fitted, atol=0.2 if model == "wfmm" else 1e-3
        )


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("model", EVERY)
def test_the_units_of_the_response(model, unit, table):
    table[["score"] if model in SCALAR_RESPONSE else Y] *= unit
    assert_same_fit(model, run(model, table, unit=unit), scale=unit)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("model", SCALAR_RESPONSE)
def test_the_units_of_a_predictor_curve(model, unit, table):
    table[Y] *= unit
    assert_same_fit(model, run(model, table), scale=1 / unit)


@pytest.mark.parametrize("model", MIXED)
def test_a_covariate_near_2000(model, table):
    fit = run(model, table.assign(x=table["x"] + 2000))
    assert_same_fit(model, fit, terms=["x", "y", "slope"])
    assert_allclose(fit.fitted, clean(model).fitted, atol=0.2)


@pytest.mark.parametrize("model", EVERY)
def test_infinite_values(model, table):
    for column in ["y_5"] + ["x"] * (model != "fpca") + ["score"] * (model in SCALAR_RESPONSE):
        spoilt = table.copy()
        spoilt.loc[6, column] = -np.inf
        with pytest.raises(InputError, match=f"'{column}' is infinite in row 6. Correct"):
            run(model, spoilt)


def test_responses_that_their_family_cannot_have(table):
    table[Y] = (table[Y] > 3) + 1
    with pytest.raises(InputError, match=r"'y' must be 0 or 1.*coded 1 and 2: subtract 1"):
        run("fui", table, family="binomial")
    assert len(run("fui", table, curve="I(y - 1)", family="binomial").coef) == POINTS
    table.loc[6, "y_5"] = -1
    with pytest.raises(InputError, match=r"'y' must hold counts, but row 6 has -1\. Correct"):
        run("fui", table, family="poisson")


@pytest.mark.parametrize("model", EVERY)
def test_too_few_grid_points(model, table):
    with pytest.raises(InputError, match=r"'y' has 2 grid points.*Supply more"):
        run(model, table.drop(columns=Y[2:]))


@pytest.mark.parametrize("model", EVERY)
def test_a_misspelt_name_gets_its_near_match(model, table):
    with pytest.raises(InputError, match="Did you mean 'y'"):
        run(model, table, curve="yy")
    if model != "fpca":
        with pytest.raises(InputError, match="Did you mean 'xs'"):
            run(model, table.rename(columns={"x": "xs"}))


@pytest.mark.parametrize("model", FORMULA)
def test_malformed_formulas_and_crossed_groups(model, table):
    with pytest.raises(InputError, match=r"Write it like 'y ~ x \+ \(1 \| id\)'"):
        run(model, table, "x + (1 | id")
    if model != "fui":
        with pytest.raises(InputError, match=r"crossed.*Do not just drop"):
            run(model, table, "x + (1 | id) + (1 | visit)")


@pytest.mark.parametrize("model", FORMULA)
def test_an_unseen_level_in_predict(model, table):
    fit = run(model, table, "x + arm + (1 | id)")
    with pytest.raises(InputError, match=r"'arm' has the level 'c'.*one of 'a', 'b'"):
        fit.predict(table.assign(arm="c"))


@pytest.mark.parametrize("model", EVERY)
def test_another_grid_in_predict(model, table):
    fit = clean(model)
    for other in (table.drop(columns="y_16"), table.rename(columns={"y_16": "y_20"})):
        with pytest.raises(InputError, match="grid"):
            (fit.transform if model == "fpca" else fit.predict)(other)


@pytest.mark.parametrize("model", MIXED)
def test_a_new_subject_gets_the_population_curve(model, table):
    fit, new = clean(model), table[:2].assign(id=[0, 99])
    new = new.drop(columns="score" if model in SCALAR_RESPONSE else Y)
    predicted, population = fit.predict(new), fit.predict(new, population=True)
    assert_allclose(predicted.iloc[0], fit.fitted.iloc[0])
    assert_allclose(predicted.iloc[1], population.iloc[1])
    assert not np.allclose(predicted.iloc[0], population.iloc[0])


@pytest.mark.parametrize("model", EVERY)
def test_a_job_too_large_for_the_memory_is_refused(model, table, monkeypatch):
    """There is room for the table, so it is the model's own estimate that refuses."""
    monkeypatch.setenv("FDALAB_MEMORY_GIB", str(3.1 * table[Y].to_numpy().nbytes / 2**30))
    with pytest.raises(InputError, match=r"^(?!Holding).* needs about [\d.,]+ MiB"):
        run(model, table, "x + (1 + y || id)" if model in SCALAR_RESPONSE else "x + (1 | id)")


@pytest.mark.parametrize("model", EVERY)
def test_users_text_stays_text(model, table):
    """Read as mathematics, this name would stop the drawing; as HTML it would be a tag."""
    name = r"<script>$\notatex{$"
    table = table.rename(columns={old: name + old[1:] for old in Y})
    table["id"], table["arm"] = name + table["id"].astype(str), name + table["arm"]
    curve = f"`{name}`" if model in CURVE_RESPONSE else name
    own_slopes = f" + (0 + `{name}` || id)" * (model in SCALAR_RESPONSE)
    fit = run(model, table, f"x + arm + (1 | id){own_slopes}", curve=curve)
    page = fit._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page or model == "fpca"  # whose summary shows no name
    for method in (m for m in dir(fit) if m.startswith("plot")):
        getattr(fit, method)().draw_without_rendering()


@pytest.mark.parametrize("model", [*CURVE_RESPONSE, "fnmem"])
def test_the_summary_claims_no_effect_where_nothing_was_fitted(model, table):
    table[Y[:4]] = 0.0
    stretches = run(model, table).summary().tables["Coefficient functions"].iloc[:, -1]
    assert set(stretches) == {"5 to 16 (+)"}


@pytest.mark.parametrize("model", FORMULA)
def test_a_function_of_all_the_rows_or_a_bad_seed_is_refused(model, table):
    with pytest.raises(InputError, match=r"np\.mean may depend on the other rows.*center"):
        run(model, table, "I(x - np.mean(x)) + (1 | id)")
    formula = "y ~ x + (1 | id)" if model in CURVE_RESPONSE else "score ~ y + (1 | id)"
    with pytest.raises(InputError, match="seed must be"):
        getattr(fdalab, model)(formula, table, seed=-1, **QUICK[model])
