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
# # FMEM's robust bands on the design of Zhu et al. (2019)
#
# The library's default bands are not the paper's. Do they cover the truth on the paper's own
# design, and at what cost in width? Each replicate draws model (4.1) and fits FMEM once. Naming
# `constant_width` then asks that same fit for the paper's band.

# %% tags=["parameters"]
subjects = 100
locations = 40
reading = "unit-norm"

# %%
import fdalab
from fdalab.simulate.zhu2019 import simulate
from fdalab.studies import run_replicates


def one_replicate(rng, subjects, locations, reading):
    study = simulate(subjects=subjects, locations=locations, reading=reading, seed=rng)
    fit = fdalab.fmem(study.formula, study.arrays, grid=study.grid, seed=rng)
    truth, rows = study.coef.to_numpy().T, []
    for inference, bands in (
        ("robust", fit.bands()),
        ("published", fit.bands(constant_width=True)),
    ):
        limits = bands[["lower", "upper", "joint_lower", "joint_upper"]].to_numpy()
        lower, upper, joint_lower, joint_upper = limits.T.reshape(4, *truth.shape)
        metrics = {
            "pointwise_coverage": ((lower <= truth) & (truth <= upper)).mean(axis=1),
            "joint_coverage": ((joint_lower <= truth) & (truth <= joint_upper)).all(axis=1),
            "joint_width": (joint_upper - joint_lower).mean(axis=1),
        }
        for k, term in enumerate(study.coef):
            labels = {"inference": inference, "term": term}
            rows.append(labels | {name: values[k] for name, values in metrics.items()})
    return rows


run_replicates(one_replicate)
