"""The pointwise fits against stored values from lme4 and glmmTMB (see reference/mixed.py)."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fdalab

STORED = json.loads((Path(__file__).parent / "reference" / "mixed.json").read_text())
DTI = "cca ~ case + years + sex + (years | id)"


def peer(case, key):
    return np.array([fit[key] for fit in STORED[case]["fits"]], dtype=float)


def refit(case):
    data = pd.DataFrame(**STORED[case]["data"])
    return fdalab.fui(data=data, **STORED[case]["options"]).pointwise


def cases(gaussian):
    options = {name: case["options"] for name, case in STORED.items() if "options" in case}
    return [name for name in options if (options[name]["family"] == "gaussian") == gaussian]


def same_optimum(ours, case):
    """lme4 can stop short at a variance of zero, with a worse criterion than ours."""
    return ours.deviance.to_numpy() > peer(case, "deviance") - 1e-3


def assert_agrees(ours, case, deviance, errors):
    assert (ours.deviance <= peer(case, "deviance") + deviance).all()
    same = same_optimum(ours, case)
    assert same.mean() >= 0.75
    distance = np.abs(ours.coef.to_numpy() - peer(case, "coef")) / peer(case, "se")
    converged = same & (peer(case, "converged") > 0)
    assert distance[converged].max() < errors
    np.testing.assert_allclose(ours.se[converged], peer(case, "se")[converged], rtol=0.01)
    return same


@pytest.mark.parametrize("case", cases(gaussian=True))
def test_linear_fits_match_lme4(case):
    ours = refit(case)
    same = assert_agrees(ours, case, deviance=1e-6, errors=1e-3)
    found = {"aic": ours.aic, "bic": ours.bic, "sigma": ours.variances["residual"] ** 0.5}
    for key, values in found.items():
        np.testing.assert_allclose(values[same], peer(case, key)[same], atol=1e-4)


@pytest.mark.parametrize("case", ["unbalanced", "nested", "slope only"])
def test_random_effects_and_their_uncertainty_match_lme4(case):
    ours = refit(case)
    first = ("id", slice(None), "t" if case == "slope only" else "Intercept")
    same = same_optimum(ours, case)
    for key, table in {
        "effects": ours.random_effects,
        "effects_sd": ours.random_effects_se,
    }.items():
        values = table.sort_index().loc[first, :].T
        np.testing.assert_allclose(values[same], peer(case, key)[same], atol=1e-3)


@pytest.mark.parametrize("case", cases(gaussian=False))
def test_generalised_fits_match_glmmtmb(case):
    assert_agrees(refit(case), case, deviance=0.01, errors=0.05)


@pytest.fixture(scope="module")
def dti_fit():
    dti = fdalab.datasets.dti()
    complete = dti.dropna(subset=dti.filter(regex="^cca_").columns)
    assert len(complete) == 376
    return fdalab.fui(DTI, complete, inference="analytic", seed=1)


@pytest.mark.real_data
def test_dti_matches_lme4_at_every_location(dti_fit):
    assert assert_agrees(dti_fit.pointwise, "dti", deviance=1e-6, errors=1e-3).all()
    assert (dti_fit.pointwise.status == "boundary").sum() == 40


@pytest.mark.real_data
def test_dti_matches_fastfmm(dti_fit):
    stored = Path(os.environ.get("FDALAB_DATA", "")) / ".." / "reference" / "fastfmm_dti.csv"
    if not stored.exists():
        raise fdalab.datasets.DataUnavailable("fastFMM's fit is not beside FDALAB_DATA.")
    theirs, ours = pd.read_csv(stored), dti_fit.bands()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]).max() < 0.5
    assert (ours["se"] / theirs["se"]).groupby(ours["term"]).median().between(0.9, 1.1).all()


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:Using NHANES")
def test_nhanes_minutes_match_glmmtmb():
    days = fdalab.datasets.nhanes()
    if days.attrs["sample"] != STORED["nhanes"]["sample"]:
        raise fdalab.datasets.DataUnavailable("The stored fits are of the 2005-06 half sample.")
    minutes = [f"active_{minute}" for minute in STORED["nhanes"]["minutes"]]
    days = days[["id", "day", "weekday", "sex", "age", *minutes]]
    fit = fdalab.fui("active ~ day + sex + age + weekday + (day | id)", days, family="binomial")
    assert assert_agrees(fit.pointwise, "nhanes", deviance=0.01, errors=0.05).all()
