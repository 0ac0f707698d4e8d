import numpy as np
import pytest
from numpy.testing import assert_allclose

import fdalab
from fdalab.data.build import build_design
from fdalab.models import diagnostics
from fdalab.models.estimable import FLAT_DF, within_variance

FORMULA = "y ~ x + (1 | id)"


def study(subjects=15, visits=6):
    rng, subject = np.random.default_rng(0), np.arange(subjects).repeat(visits)
    y = rng.normal(size=(subjects, 1))[subject] + rng.normal(size=(len(subject), 12))
    return {"y": y, "id": subject + 100, "x": rng.normal(size=len(subject))}


def test_the_summary_names_a_wild_curve_or_subject_and_no_other():
    assert "Wild" not in repr(fdalab.fui(FORMULA, study()))
    data = study()
    data["y"][20] += 20 * np.sin(np.arange(12))
    summary = repr(fdalab.fui(FORMULA, data))
    assert "Wild curve: row 20," in summary and "Wild subject" not in summary
    data = study()
    data["y"][data["id"] == 107] += 15
    summary = repr(fdalab.fui(FORMULA, data))
    assert "Wild subject: id 107," in summary and "Wild curve" not in summary


def test_influence_is_the_shift_of_a_refit_without_the_subject():
    data = study(visits=1)
    fit = fdalab.fui("y ~ x", data, smoothing="none")
    without = fdalab.fui("y ~ x", {k: v[1:] for k, v in data.items()}, smoothing="none")
    se = fit.bands().se.to_numpy().reshape(2, -1).T
    expected = np.sqrt((((fit.coef - without.coef) / se) ** 2).mean()).max()
    stems = fit.plot_diagnostics().axes[2].collections[0].get_segments()
    assert stems[0][1, 1] == pytest.approx(expected)


def test_shares_of_variance_recover_nested_components():
    rng, subject, day = (
        np.random.default_rng(0),
        np.arange(400).repeat(6),
        np.arange(1200).repeat(2),
    )
    y = sum(
        sd * rng.normal(size=(2400, 5))[k] for sd, k in [(2, subject), (1, day), (1, slice(None))]
    )
    design = build_design("y ~ 1 + (1 | id/day)", {"y": y, "id": subject, "day": day})
    shares = diagnostics.variance_shares(design, y - y.mean(axis=0))
    assert_allclose([own.mean() for own in shares.values()], [4 / 6, 1 / 6, 1 / 6], atol=0.03)


def test_the_noise_is_that_about_each_subjects_own_regression():
    data = study()
    squares = 0
    for subject in np.unique(data["id"]):
        own = data["id"] == subject
        squares += np.linalg.lstsq(np.column_stack([np.ones(6), data["x"][own]]), data["y"][own])[1]
    expected = (squares + FLAT_DF * squares.mean() / 60) / (60 + FLAT_DF)
    assert_allclose(within_variance(build_design(FORMULA, data)), expected)
