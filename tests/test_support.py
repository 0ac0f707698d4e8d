"""Where nothing was estimated, nothing is reported: in every method for curve responses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fdalab
from fdalab import InputError

LINEAR = ["fui", "fmem", "famm", "wfmm"]
S = np.linspace(0, 1, 48)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def study(seed=0):
    """Three arms of eight subjects. The curves are steep, so that extrapolating them is costly."""
    rng, subject = np.random.default_rng(seed), np.arange(24).repeat(3)
    arm, x = subject % 3, rng.normal(size=72)
    y = 5 + 3 * np.sin(7 * S) + np.outer(arm, S) + np.outer(x, 0.5 * np.cos(4 * S))
    y += 0.4 * rng.normal(size=(24, 1))[subject] + 0.2 * rng.normal(size=y.shape)
    return {"y": y, "id": subject, "arm": np.array(list("abc"))[arm], "dose": arm, "x": x}


def plane(x, dose, level, slope, gain):
    return level + slope * x + gain * dose


def run(method, data, terms="arm + x", **options):
    options |= {"grid": S, "draws": 200}
    if method == "fnmem":
        options |= {"group": "id", "random": "level", "nodes": 1}
        return fdalab.fnmem("y", plane, data, start={"level": 5, "slope": 1, "gain": 1}, **options)
    options |= {"burn_in": 50} if method == "wfmm" else {}
    return getattr(fdalab, method)(f"y ~ {terms} + (1 | id)", data, **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", [*LINEAR, "fnmem"])
def test_fitted_values_stay_near_the_data_whatever_is_blanked_or_flattened(method, seed):
    data, rng = study(seed), np.random.default_rng([seed, 1])
    whole = data["y"].copy()
    for kind in rng.choice(["blank", "flat", "arm"], 2):
        first = rng.choice([0, rng.integers(36), 40])
        stretch = slice(first, first + rng.integers(1, 13) if first < 40 else None)
        if kind == "flat":
            data["y"][:, stretch] = whole[:, stretch] = rng.choice([0.0, 20.0])
        else:
            rows = data["arm"] == rng.choice(list("abc")) if kind == "arm" else slice(None)
            data["y"][rows, stretch] = np.nan
    fit = run(method, data)
    fitted, seen = fit.fitted.to_numpy(), ~np.isnan(data["y"])
    assert np.isfinite(fitted[seen]).mean() > 0.97
    assert np.nanmax(np.abs(fitted - whole)) < 1.5  # The curves span 8, and the noise's sd is 0.2.
    bands = fit.bands()
    assert (bands.estimate.isna() == bands.joint_upper.isna()).all()
    assert max(map(len, repr(fit).splitlines())) < 400


@pytest.mark.parametrize("inference", ["robust", "published"])
@pytest.mark.parametrize("method", LINEAR)
def test_a_constant_stretch_is_its_own_fit_and_does_not_bend_the_rest(method, inference):
    data = study()
    data["y"][:, 30:] = -40.0
    fit = run(method, data, inference=inference)
    flat = fit.bands().query("s > 0.63").set_index("term").drop(columns="s")
    assert (flat.loc["Intercept"].drop(columns="se") == -40).all(axis=None)
    assert not flat.drop("Intercept").any(axis=None) and not flat.se.any()
    assert (fit.fitted.iloc[:, 30:] == -40).all(axis=None)
    assert not fit.random_effects.iloc[:, 30:].any(axis=None)
    assert np.abs(fit.residuals.iloc[:, :30].mean()).max() < 0.2
    assert "constant at s = 0.6383 to 1" in repr(fit)
    assert fit.average("Intercept", window=(0.7, 1)).estimate[0] == pytest.approx(-40)


@pytest.mark.parametrize("inference", ["robust", "published"])
@pytest.mark.parametrize("method", LINEAR)
def test_an_arm_that_ends_early_blanks_its_own_term_alone(method, inference):
    data = study()
    data["y"][data["arm"] == "c", 36:] = np.nan
    fit = run(method, data, inference=inference)
    assert fit.coef.isna().sum().to_dict() == {"Intercept": 0, "arm[b]": 0, "arm[c]": 12, "x": 0}
    assert fit.fitted.isna().equals(fit.residuals.isna())
    assert "No estimate of 'arm[c]' at s = 0.76596 to 1" in repr(fit)
    assert fit.test("arm[c]").pvalue < 0.05
    with pytest.raises(InputError, match="nothing to test"):
        fit.test("arm[c]", window=(0.8, 1))
    with pytest.raises(InputError, match=r"not estimated at s = 0\.76596 to 1"):
        fit.average("arm[c]")
    panel = fit.plot("arm[c]").axes[0]
    assert "not estimated" in panel.get_legend_handles_labels()[1]
    assert panel.get_xlim()[1] >= 1 and max(np.abs(panel.get_ylim())) < 4


@pytest.mark.parametrize("method", LINEAR)
def test_when_the_reference_arm_ends_the_others_can_still_be_compared(method):
    data = study()
    data["y"][data["arm"] == "a", 36:] = np.nan
    fit = run(method, data)
    assert list(fit.coef.iloc[-1].dropna().index) == ["x"]
    late = fit.compare("arm").coef.iloc[36:].dropna(axis=1)
    observed = [
        data["y"][data["arm"] == k] - np.outer(data["x"][data["arm"] == k], 0.5 * np.cos(4 * S))
        for k in "bc"
    ]
    assert list(late) == ["arm[c] - arm[b]"]
    assert_allclose(late.iloc[:, 0], (observed[1].mean(0) - observed[0].mean(0))[36:], atol=0.25)


def test_only_a_gap_shorter_than_the_knots_spacing_is_bridged():
    data = study()
    data["y"][:, [0, 10, 11, 20, 21, 22, 23, 24]] = np.nan
    for knots, unknown in [(24, [0, 20, 21, 22, 23, 24]), (8, [0])]:
        fit = run("fui", data, knots=knots)
        assert np.flatnonzero(fit.coef["x"].isna()).tolist() == unknown
        assert "were bridged" in repr(fit)


def test_a_few_equal_values_do_not_make_a_constant_stretch():
    data = study()
    data["y"][:, 20], data["y"][6:, 20] = 5.0, np.nan
    assert (run("fui", data).bands().se > 0).all()


@pytest.mark.parametrize("inference", ["robust", "analytic"])
def test_a_concurrent_covariate_that_is_off_early_and_on_late(inference):
    rng, points = np.random.default_rng(3), np.arange(60)
    mouse, cue = np.repeat(np.arange(6), 60), np.tile([0, 1], 180)
    on = 1.0 * (points >= rng.integers(15, 46, 360)[:, None])
    y = 0.5 * cue[:, None] + on * (3 + np.sin(points / 8)) + 0.3 * rng.normal(size=(360, 60))
    data = {"y": y, "id": mouse, "cue": cue, "on": on}
    fit = fdalab.fui("y ~ cue * on + (1 | id)", data, grid=points, inference=inference)
    assert fit.coef.isna().sum().to_dict() == {"Intercept": 0, "cue": 0, "on": 30, "cue:on": 30}
    assert "'on' is the same in all the curves" in repr(fit)
    assert_allclose(fit.fitted.mean(), y.mean(axis=0), atol=0.15)
    assert_allclose(fit.coef.Intercept, (points >= 45) * (3 + np.sin(points / 8)), atol=0.3)
    # Nobody was seen with the covariate off at the end, so that mean is unknown.
    assert fit.predict({"cue": [0], "on": np.zeros((1, 60))}).isna().sum(axis=None) == 15
    assert fit.means("cue", at={"on": 0}).coef.isna().sum().tolist() == [15, 15]


def test_force_that_is_zero_while_the_foot_swings():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 101)
    person, load = np.repeat(np.arange(15), 8), np.tile([0, 1], 60)
    stance = np.where(s < 0.6, np.sin(np.pi * s / 0.6) + 0.3 * np.sin(3 * np.pi * s / 0.6), 0)
    size = 1 + 0.08 * rng.normal(size=(15, 1))[person] + 0.1 * load[:, None]
    y = stance * (size + 0.03 * rng.normal(size=(120, 101)))
    fit = fdalab.fui("y ~ load + (1 | id)", {"y": y, "id": person, "load": load}, grid=s)
    assert not fit.bands().query("s >= 0.6").drop(columns=["term", "s"]).any(axis=None)
    assert_allclose(fit.coef["load"], 0.1 * stance, atol=0.02)
