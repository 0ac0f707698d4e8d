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
# # Do FNMEM's simultaneous bands cover the true curves?
#
# The second study of Kong et al. (2024), behind their Table 1. Each replicate draws one of three
# nonlinear models, fits it, and asks whether each band holds the whole true function.
#
# Every fit starts from 0.5 for both parameters at every location, whatever the truth. Three
# quadrature nodes and a loose tolerance leave errors that are small beside the standard errors.
#
# The same fit also gives fdalab's default, robust bands, which are not the paper's. The reading
# `as-coded` has the authors' floor on the bandwidth.

# %% tags=["parameters"]
model = 3
subjects = 50
locations = 25
reading = "printed"
nodes = 3
draws = 500

# %%
import fdalab
from fdalab.simulate.kong2024 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, model, subjects, locations, reading, nodes, draws):
    truth = simulate(model=model, subjects=subjects, locations=locations, reading=reading, seed=rng)
    fit = fdalab.fnmem(
        "y",
        truth.mean,
        truth.arrays,
        grid=truth.grid,
        group="id",
        start={"beta1": 0.5, "beta2": 0.5},
        nodes=nodes,
        tolerance=0.01,
        bandwidth="as-coded" if reading == "as-coded" else None,
        inference="published",
        draws=draws,
        seed=rng,
    )
    true, error, raw = truth.coef.to_numpy().T.ravel(), fit.coef - truth.coef, fit.pointwise
    rows = [
        {
            "term": term,
            "squared_error": (error[term] ** 2).mean(),
            "bias_at_1": raw.coef[term].iloc[-1] - truth.coef[term].iloc[-1],
            "flagged": raw.coef[term].isna().sum(),  # Locations, the same for both terms.
            "restarted": (raw.restarts > 0).sum(),
        }
        for term in truth.coef
    ]
    for prefix, own in (("", fit), ("robust_", fit.update(inference="robust"))):
        for percent in (95, 99):
            bands = own.bands(percent / 100).assign(truth=true)
            for row, (_, band) in zip(rows, bands.groupby("term"), strict=True):
                lower, upper = band["joint_lower"], band["joint_upper"]
                row[f"{prefix}coverage_{percent}"] = band["truth"].between(lower, upper).all()
                row[f"{prefix}width_{percent}"] = (upper - lower).mean()
    return rows


run_replicates(one_replicate)
