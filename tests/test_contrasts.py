"""Contrasts, means, averages and tests, against refits and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fdalab
from fdalab import InputError
from fdalab.core.inference.draws import Simulated
from fdalab.core.inference.estimate import together

METHODS = {
    "fui": {},
    "fmem": {},
    "famm": {"basis_size": 6, "intercept_basis_size": 6},
    "wfmm": {"burn_in": 50},
}
S = np.linspace(0, 1, 16)
BANDS = ["estimate", "se", "lower", "upper", "joint_lower", "joint_upper"]


def study(subjects=12, seed=0):
    """Each subject gets each of three doses twice. The effect lies in the second half."""
    rng, subject = np.random.default_rng(seed), np.arange(subjects).repeat(6)
    dose = np.tile([0, 1, 2], 2 * subjects)
    y = (
        np.sin(3 * S)
        + np.outer(dose, np.maximum(S - 0.5, 0))
        + rng.normal(size=(subjects, 1))[subject]
    )
    return {
        "y": rng.normal(y, 0.3),
        "id": subject,
        "dose": pd.Categorical.from_codes(dose, ["none", "low", "high"]),
        "sex": np.where(subject % 3, "f", "m"),
        "age": rng.uniform(20, 60, subjects)[subject],
        "visit": dose + 1,
    }


def fui(terms="dose", data=None, **options):
    return fdalab.fui(f"y ~ {terms} + (1 | id)", data or study(), grid=S, **options)


def test_a_contrast_equals_the_refit_with_another_reference_level():
    data = study()
    contrast = fui().contrast({"dose[high]": 1, "dose[low]": -1})
    refit = fui(data=data | {"dose": data["dose"].reorder_categories(["low", "none", "high"])})
    expected = refit.bands().query("term == 'dose[high]'")
    assert_allclose(contrast.bands()[BANDS], expected[BANDS], atol=1e-5)
    assert contrast.test().pvalue == refit.test("dose[high]").pvalue


def test_an_average_is_the_paired_t_test_of_the_subjects_means():
    data, inside = study(), (S >= 0.2) & (S <= 0.8 + 1e-9)
    means = np.trapezoid(data["y"][:, inside], S[inside]) / 0.6
    by_subject = pd.Series(means).groupby([data["id"], data["dose"].codes]).mean().unstack()
    expected = stats.ttest_rel(by_subject[2], by_subject[0])
    found = fui(smoothing="none").average("dose[high]", window=(0.2, 0.8)).iloc[0]
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-5)
    assert_allclose([found.lower, found.upper], expected.confidence_interval(), rtol=1e-6)


def test_means_hold_numbers_at_their_means_and_weigh_levels_equally():
    data = study()
    fit = fui("dose * sex + age", smoothing="none")
    for at, age in [(None, data["age"].mean()), ({"age": 30}, 30)]:
        means = fit.means("dose", at=at).coef
        assert list(means) == ["dose[none]", "dose[low]", "dose[high]"]
        new = {"dose": ["low", "low"], "sex": ["f", "m"], "age": [age, age]}
        assert_allclose(means["dose[low]"], fit.predict(new).mean())
    assert list(fit.means("dose:sex").coef)[1] == "dose[none], sex[m]"
    slope = fit.compare("age", at={"age": [30, 40]}).coef["age[40] - age[30]"]
    assert_allclose(slope, 10 * fit.coef["age"])


@pytest.mark.parametrize("inference", ["robust", "published"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_answers_the_same_questions(method, inference):
    options = METHODS[method] | {"grid": S, "inference": inference, "draws": 400}
    fit = getattr(fdalab, method)("y ~ dose + (1 | id)", study(), **options)
    pairs, single = fit.compare("dose"), fit.contrast({"dose[high]": 1, "dose[low]": -1})
    together, alone = pairs.bands().query("term == 'dose[high] - dose[low]'"), single.bands()
    assert_allclose(together.estimate, alone.estimate)
    assert (together.joint_upper - together.joint_lower).mean() > (
        alone.joint_upper - alone.joint_lower
    ).mean()
    truth = 2 * np.maximum(S - 0.5, 0)
    assert_allclose(fit.means("dose").coef.diff(axis=1).sum(axis=1), truth, atol=0.25)
    assert fit.average("dose[high]", window=(0.6, 1)).estimate[0] == pytest.approx(0.6, abs=0.15)
    for statistic in ("max", "integrated"):
        assert fit.test("dose", window=(0.7, 1), statistic=statistic).pvalue < 0.01
        assert fit.test("dose[high]", window=(0, 0.35), statistic=statistic).pvalue > 0.01
        assert fit.test("dose[high]", value=truth, statistic=statistic).statistic < (
            fit.test("dose[high]", statistic=statistic).statistic / 2
        )
    for figure in (fit.plot_diagnostics(), fit.means("dose").plot(), pairs.plot()):
        figure.draw_without_rendering()
    assert "for all these at once" in repr(pairs)


@pytest.mark.parametrize("method", METHODS)
def test_no_seed_gives_fresh_draws(method):
    def band(seed):
        options = METHODS[method] | {"draws": 200, "seed": seed}
        return (
            getattr(fdalab, method)("y ~ dose + (1 | id)", study(), **options).bands().joint_upper
        )

    assert band(3).equals(band(3)) and not band(None).equals(band(None))


def test_a_window_includes_its_ends_and_nothing_else():
    fit = fui(smoothing="none")
    t = fit.bands().query("term == 'dose[high]'").set_index("s")
    one = fit.test("dose[high]", window=(0.6, 0.6))  # S[9] is 0.6 only to rounding
    assert one.statistic == pytest.approx(abs(t.estimate.iloc[9] / t.se.iloc[9]))
    assert one.hypothesis == "dose[high] = 0 from 0.6 to 0.6"


def test_weights_go_by_label():
    fit = fui()
    expected = fit.test({"dose[high]": 1, "dose[low]": -1})
    assert expected.hypothesis == "- dose[low] + dose[high] = 0 along the whole grid"
    weights = {"dose[high]": 1, "Intercept": 0, "dose[low]": -1}
    for form in (pd.Series(weights), pd.DataFrame([weights]), [0, -1, 1], {"gain": weights}):
        assert fit.test(form) == expected
    assert list(fit.contrast({"gain": weights, "low": [0, 1, 0]}).coef) == ["gain", "low"]


def test_plot_draws_the_contrast_that_it_is_given():
    fit = fui()
    (panel,) = fit.plot({"dose[high]": 1, "dose[low]": -1}).axes
    assert_allclose(panel.lines[0].get_ydata(), fit.contrast([0, -1, 1]).coef.iloc[:, 0])


def test_a_variable_finds_its_term_and_an_interaction_says_what_is_held():
    fit = fui("factor(visit) * sex + sex * age")
    assert fit.test("visit") == fit.test("factor(visit)")
    assert fit.test("visit").hypothesis.endswith("grid, at the reference level of sex")
    assert fit.test("sex").hypothesis.endswith("of factor(visit), where age is 0")
    assert fit.test(["age", "sex:age"]).hypothesis.endswith("along the whole grid")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.bands("0.95"), "level must"),
        (lambda fit: fit.plot([]), "No term was named"),
        (lambda fit: fit.test("dos"), "Did you mean|Its terms"),
        (lambda fit: fit.test("dose", window=(2, 3)), r"window must.*\(0, 1\)"),
        (lambda fit: fit.test("dose", window=0.5), "window must"),
        (lambda fit: fit.test("dose", statistic="sum"), "'integrated'"),
        (lambda fit: fit.test("dose", value=[1, 2]), "curve of 16 points"),
        (lambda fit: fit.contrast({"dose[low]": None}), "finite weight"),
        (lambda fit: fit.contrast({}), "finite weight"),
        (lambda fit: fit.means("doze"), "Did you mean 'dose'"),
        (lambda fit: fit.means("age"), r"Choose some, as in at="),
        (lambda fit: fit.means("dose", at={"dose": "huge"}), "'none', 'low', 'high'"),
        (lambda fit: fit.compare("dose", at={"dose": "low"}), "two or more levels"),
        (lambda fit: fit.predict(population="yes"), "True or False"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(fui("dose + age", study(subjects=14), draws=100))


def test_wild_draws_of_one_function_do_not_swamp_another():
    rng, zero = np.random.default_rng(0), np.zeros(1)
    errors = [rng.normal(size=(20_000, 1)), rng.standard_cauchy((20_000, 1))]
    critical = np.quantile(
        together([Simulated(zero, zero, e, np.ones((1, 1))) for e in errors]), 0.95, axis=1
    )
    each = (1 + np.sqrt(0.95)) / 2  # Sidak's level for two independent estimates
    assert_allclose(critical, [stats.norm.ppf(each), stats.cauchy.ppf(each)], rtol=0.1)


def test_seven_mice_that_all_respond_are_found():
    t, mouse, cue = np.arange(125) / 25 - 2, np.repeat(np.arange(7), 100), np.tile([0, 1], 350)
    peak, found = np.maximum(t, 0) / 0.3 * np.exp(1 - np.maximum(t, 0) / 0.3), 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        gain = rng.permutation([1.5, 2, 3, 4, 4.5, 6, 8])
        noise = [np.convolve(e, np.ones(5) / 5**0.5, "valid") for e in rng.normal(size=(700, 129))]
        data = {"y": np.outer(gain[mouse] * cue, peak) + noise, "id": mouse, "cue": cue}
        found += fdalab.fui("y ~ cue + (cue | id)", data, draws=500).test("cue").pvalue < 0.05
    assert found >= 9


@pytest.mark.real_data
def test_the_cue_is_found_in_the_photometry_data():
    fit = fdalab.fui("photometry ~ cs + (cs | id)", fdalab.datasets.photometry())
    band = fit.bands().query("term == 'cs'").set_index("s")
    assert fit.test("cs").pvalue < 0.05
    assert band.joint_upper[56] < 0 and (band.joint_upper.loc[:50] > 0).all()
