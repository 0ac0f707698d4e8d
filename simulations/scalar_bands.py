# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Do the bands of a slope function cover the truth?
#
# A 95% simultaneous (joint) confidence band should hold the whole of the true slope function in 95%
# of data sets. This study measures how often the bands of `sofr_fpca` and `sofr_spline` do, and how
# wide they are.
#
# | `design` | Data |
# |---|---|
# | `ma2018`, `liu2017` | That paper's simulation as printed, with its own formula |
# | `fmri`, `weather`, `dti`, `ndar` | Real curves and residuals, and a planted slope |
#
# On real curves, each subject's residuals keep their pattern but get a random sign. Whatever the
# curves really do to the response then differs between subjects and averages to zero, so the
# population's slope is the planted one. The formula has only a random intercept, as many real
# analyses do. With no slope planted, a band that excludes zero is a false positive.

# %% tags=["parameters"]
design = "ma2018"
method = "sofr_fpca"
inference = "robust"
subjects = 20
visits = 20  # Simulated designs only.
noisy = False  # Whether simulated curves have the paper's measurement error.
shape = "bump"  # Real curves only. Or "none", or "component": the curves' third eigenfunction.

# %%
import numpy as np

import fdalab
from fdalab.core.grid import quadrature_weights
from fdalab.simulate import liu2017, ma2018
from fdalab.studies import run_replicates


def real_table(design):
    """Each row's subject, its residual from the mean response, its curve, and the grid."""
    if design == "fmri":
        table = fdalab.datasets.fmri_pain()
        residuals = table["rating"] - table.groupby("hot")["rating"].transform("mean")
        return table["id"], residuals, table.filter(like="bold_").to_numpy(), np.arange(0, 46, 2)
    if design in ("dti", "ndar"):
        response, curve = ("pasat", "cca_") if design == "dti" else ("age", "fa_")
        table = (
            getattr(fdalab.datasets, design)().filter(regex=f"^(id|{response}|{curve}.*)$").dropna()
        )
        curves = table.filter(like=curve)
        grid = curves.columns.str.removeprefix(curve).astype(float).to_numpy()
        return table["id"], table[response] - table[response].mean(), curves.to_numpy(), grid
    table = fdalab.datasets.canadian_weather().dropna()
    rain = np.log10(table["precipitation"])
    five_days = table.filter(like="temperature_").to_numpy().reshape(len(table), 73, 5).mean(axis=2)
    return table["station"], rain - rain.mean(), five_days, np.arange(3, 365, 5)


def planted(rng):
    """A slope whose effect varies half as much within subjects as the residuals do."""
    labels, residuals, curves, grid = real
    ids = labels.factorize(sort=True)[0]
    chosen = np.isin(ids, rng.permutation(ids.max() + 1)[:subjects])
    weights, along = quadrature_weights(grid), (grid - grid[0]) / np.ptp(grid)
    slope = np.exp(-(((along - rng.uniform(0.3, 0.7)) / 0.15) ** 2) / 2)
    slope -= np.average(slope, weights=weights)
    if shape == "component":
        slope = fdalab.fpca(curves, grid=grid, components=3).eigenfunctions[3].to_numpy()

    def within_sd(values):
        return np.std(values - (np.bincount(ids, values) / np.bincount(ids))[ids])

    slope = slope * within_sd(residuals) / within_sd(curves * slope @ weights) / 2
    slope *= shape != "none"
    y = curves * slope @ weights + rng.choice([-1, 1], ids.max() + 1)[ids] * residuals.to_numpy()
    data = {"id": ids[chosen], "y": y[chosen], "x": curves[chosen]}
    return ("y ~ x + (1 | id)", data), {"grid": grid}, {"x": slope}


def draw(rng):
    """The formula and the data, the fit's options, and each curve's true slope."""
    size = {"subjects": subjects, "visits": visits, "seed": rng}
    if design == "ma2018":
        study = ma2018.simulate(**size, slope_variance=0.08, signal_to_noise=3 * noisy)
        return (study.formula, study.data), {}, {"x": study.slope}
    if design == "liu2017":
        study = liu2017.simulate(**size, noise=float(noisy))
        return (study.formula, study.data), {"grid": study.grid, "denoise": noisy}, study.coef
    return planted(rng)


def one_replicate(rng):
    model, options, truth = draw(rng)
    fit = getattr(fdalab, method)(*model, **options, inference=inference, seed=rng)
    rows = []
    for term, band in fit.bands().groupby("term"):
        slope = np.asarray(truth[term])
        low, high = band["joint_lower"], band["joint_upper"]
        row = {
            "term": term,
            "joint": ((low <= slope) & (slope <= high)).all(),
            "pointwise": ((band["lower"] <= slope) & (slope <= band["upper"])).mean(),
            "found": ((low > 0) | (high < 0)).any(),
        }
        if slope.any():
            row["width"] = (high - low).mean() / np.sqrt(
                np.mean(slope**2)
            )  # Over the slope's size.
        rows.append(row)
    return rows


real = None if design in ("ma2018", "liu2017") else real_table(design)
run_replicates(one_replicate)
