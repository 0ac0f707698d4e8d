"""fui with subjects crossed with items: the two-way jackknife, what it serves, and the refusals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fdalab
from fdalab import InputError

FORMULA = "y ~ kind + (kind | id) + (1 | item)"
SIMPLE = "y ~ kind + (1 | id) + (1 | item)"


def study(people=8, items=12, seed=0, item_sd=0.7, levels="abc"):
    """Everyone sees every item once. ``kind`` belongs to the item, and has no effect."""
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, 10)
    shapes = np.array([np.ones(10), np.sin(2 * np.pi * s), np.cos(2 * np.pi * s)])
    person, item = np.repeat(np.arange(people), items), np.tile(np.arange(items), people)
    scores = rng.normal(size=(people, 3))[person] + item_sd * rng.normal(size=(items, 3))[item]
    y = (scores + rng.normal(size=scores.shape)) @ shapes + rng.normal(size=(len(item), 10))
    kind = np.array(list(levels))[item % len(levels)]
    return {"y": y, "id": person, "item": item, "kind": kind, "x": rng.normal(size=len(item))}


def rows(data, keep):
    return {name: values[keep] for name, values in data.items()}


@pytest.fixture(scope="module")
def fit():
    return fdalab.fui(FORMULA, study(), smoothing="none")


@pytest.mark.parametrize("shape", [(8, 12), (14, 6)])
def test_the_standard_error_of_a_mean_is_that_of_the_analysis_of_variance(shape):
    """In a complete table the jackknives are the mean squares of subjects and of items."""
    data = study(*shape, item_sd=0.15)
    fit = fdalab.fui("y ~ 1 + (1 | id) + (1 | item)", data, smoothing="none")
    table = data["y"].reshape(*shape, -1)
    people, items = (table.mean(axis).var(0, ddof=1) / shape[1 - axis] for axis in (1, 0))
    cells = fit.pointwise.variances["residual"].to_numpy() / len(data["y"])
    expected = np.max([people + items - cells * (1 - 1 / len(data["y"])), people, items], axis=0)
    assert (expected > people).any() and (expected == people).any()  # The floor acts somewhere.
    assert_allclose(fit.bands()["se"] ** 2, expected, rtol=1e-6)


def test_items_that_differ_give_few_false_positives_unless_they_are_dropped():
    studies = [study(12, 16, seed, levels="ab") for seed in range(30)]
    crossed, dropped = (
        np.mean([fdalab.fui(formula, d, draws=200).test("kind").pvalue < 0.05 for d in studies])
        for formula in (SIMPLE, "y ~ kind + (1 | id)")
    )
    assert crossed <= 0.15 and dropped > 0.5


def test_a_planted_effect_is_found_in_its_window_only():
    data = study(12, 30, levels="ab")
    data["y"][data["kind"] == "b", 6:] += 2.5
    fit = fdalab.fui(SIMPLE, data, smoothing="none")
    for statistic in ("max", "integrated"):
        assert fit.test("kind", window=(7, 10), statistic=statistic).pvalue < 0.01
        assert fit.test("kind", window=(1, 6), statistic=statistic).pvalue > 0.05


def test_contrasts_means_and_averages_equal_refits(fit):
    data = study()
    relevelled = data | {"kind": pd.Categorical(data["kind"], ["b", "c", "a"])}
    refit = fdalab.fui(SIMPLE, relevelled).bands().set_index("term")
    ours = fdalab.fui(SIMPLE, data)
    contrast = ours.contrast({"kind[c]": 1, "kind[b]": -1}).bands()
    assert_allclose(contrast.drop(columns="term"), refit.loc["kind[c]"], atol=1e-5)
    means = ours.means("kind").bands().set_index("term")
    assert_allclose(means.iloc[10:20], refit.loc["Intercept"], atol=1e-5)
    assert ours.compare("kind").coef.shape == (10, 3)
    at_one, band = fit.average("kind[b]", window=(3, 3)).iloc[0], fit.bands().iloc[12]
    assert_allclose(*(row[["estimate", "se", "lower"]].astype(float) for row in (at_one, band)))


def test_a_new_item_or_subject_gets_no_effect_of_its_own(fit):
    new = {"id": [2, 2, 99, 99], "item": [3, 99, 3, 99], "kind": ["a"] * 4}
    effects, mean = fit.random_effects.sort_index(), fit.coef["Intercept"]
    person, item = effects.loc["id", 2, "Intercept"], effects.loc["item", 3, "Intercept"]
    assert person.abs().max() > 0.1 and item.abs().max() > 0.1
    assert_allclose(fit.predict(new), [mean + person + item, mean + person, mean + item, mean])


def test_row_order_labels_and_units_do_not_matter():
    data = rows(study(), np.random.default_rng(1).random(96) < 0.8)
    data["y"][data["id"] < 2, 7:] = np.nan
    other = rows(data, np.random.default_rng(2).permutation(len(data["y"])))
    other |= {"y": 1000 * other["y"], "id": 50 - other["id"], "item": other["item"].astype(str)}
    first, second = (
        fdalab.fui("y ~ x + (x | id) + (x || item)", d).bands().iloc[:, 2:] for d in (data, other)
    )
    assert_allclose(1000 * first, second, atol=0.1)


def test_groups_may_be_nested_in_either_factor_and_offsets_are_subtracted():
    data = {name: np.concatenate([study(seed=k)[name] for k in (0, 1)]) for name in study()}
    data["session"] = np.repeat([0, 1], 96)
    fit = fdalab.fui("y ~ kind + offset(x) + (1 | id/session) + (1 | item) + (1 | id:item)", data)
    groups = fit.random_effects.groupby("group").size().to_dict()
    assert groups == {"id": 8, "item": 12, "id:session": 16, "id:item": 96}
    shifted = data | {"y": data["y"] - data["x"][:, None]}
    same = fdalab.fui("y ~ kind + (1 | id/session) + (1 | item) + (1 | id:item)", shifted)
    assert_allclose(fit.coef, same.coef, atol=1e-8)


def test_a_term_that_rests_on_one_item_gets_no_band():
    data = study()
    fit = fdalab.fui("y ~ odd + (1 | id) + (1 | item)", data | {"odd": 1.0 * (data["item"] == 5)})
    assert fit.bands().query("term == 'odd'")["se"].isna().all()
    assert "One item dominates" in str(fit)


def test_an_arm_that_ends_early_and_a_constant_stretch_are_not_made_up():
    data = study()
    data["y"][data["kind"] == "c", 6:] = np.nan
    data["y"][:, 0] = 0.0
    coef = fdalab.fui(SIMPLE, data).coef
    assert coef["kind[c]"].isna().tolist() == [False] * 6 + [True] * 4
    assert coef["kind[b]"].notna().all() and not coef.iloc[0].any()


def test_the_diagnostics_show_both_factors(fit):
    assert fit.pointwise.variances.columns[-2] == "Intercept | item"
    _, shares, influence = fit.plot_diagnostics().axes
    assert {"between id", "between item"} <= {line.get_label() for line in shares.lines}
    assert len(influence.collections[0].get_segments()) == 8 + 12


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SIMPLE, {"inference": "published"}, "use inference='robust'"),
        (SIMPLE, {"inference": "bootstrap"}, "use inference='robust'"),
        ("count ~ kind + (1 | id) + (1 | item)", {"family": "poisson"}, "only to Gaussian"),
        (SIMPLE + " + (1 | order)", {}, "at most two factors"),
    ],
)
def test_refusals_warn_against_dropping_a_factor(formula, options, message):
    data = study()
    data |= {"count": (data["y"] > 0) * 2, "order": (data["id"] + data["item"]) % 4}
    with pytest.raises(InputError, match=message) as refusal:
        fdalab.fui(formula, data, **options)
    assert "Do not just drop one" in str(refusal.value)


def test_too_few_and_too_many_levels_are_refused():
    with pytest.raises(InputError, match=r"only 2 levels.*C\(id\)"):
        fdalab.fui(SIMPLE, study(people=2))
    assert fdalab.fui("y ~ kind + C(id) + (1 | item)", study(people=2)).test("kind").pvalue > 0
    data = study(60, 100)  # made into 501 subjects who each see some of 600 items
    data |= {"id": np.arange(6000) % 501, "item": np.arange(6000) % 600}
    with pytest.raises(InputError, match=r"'id', has 501 random effects.*limit is 500"):
        fdalab.fui(SIMPLE, data)


@pytest.mark.real_data
@pytest.mark.parametrize("model", ["intercepts", "slope"])
def test_the_eeg_fits_are_lme4s(model):
    peer = json.loads((Path(__file__).parent / "reference" / "crossed.json").read_text())[model]
    fit = fdalab.fui(peer["formula"], fdalab.datasets.eeg()).pointwise
    assert (fit.deviance - peer["criterion"]).between(-1e-2, 1e-4).all()
    assert_allclose(fit.coef, peer["coef"], atol=1e-5)
    assert_allclose(fit.se, peer["se"], rtol=1e-2)
