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
# # Four methods, one data set
#
# Does multiple sclerosis lower fractional anisotropy (FA) along the corpus callosum, and does FA
# change over the years? Four methods take the same formula and return the same kind of fit. They
# differ in what they assume about the curves, and so in how sure they are.
#
# | Method | Coefficient functions | Variation between curves | Bands |
# |---|---|---|---|
# | `fui` | pointwise fits, then a spline | free at each point | subjects' influence |
# | `fmem` | local linear | smooth covariance surfaces | wild bootstrap |
# | `famm` | penalised splines | splines with two penalties | Bayesian, given the penalties |
# | `wfmm` | shrunken wavelets | independent wavelet coefficients | posterior sample |
#
# The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute.

# %% tags=["parameters"]
formula = "cca ~ case + years + sex + (years | id)"
seed = 1

# %%
import numpy as np
import pandas as pd

import fdalab
from fdalab.results.plots import COLOURS, draw_band, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

data, source = real_or_simulated("dti")
print(f"{source}: {len(data)} scans of {data['id'].nunique()} people")

# %% [markdown]
# ## The estimates
#
# A scan differs from its owner's usual profile by a smooth curve, not by white noise. FAMM must
# be told so; the other three allow for it by default.

# %%
fits = {
    "FUI": fdalab.fui(formula, data, seed=seed),
    "FMEM": fdalab.fmem(formula, data, seed=seed),
    "FAMM": fdalab.famm(formula, data, smooth_residual=True, seed=seed),
    "WFMM": fdalab.wfmm(formula, data, seed=seed),
}
terms, TRACT = list(fits["FUI"].coef), "position along the tract"
STYLES = ["-", "--", "-.", ":"]

figure, axes = panels(len(terms))
for panel, term in zip(axes, terms, strict=True):
    for (name, fit), style in zip(fits.items(), STYLES, strict=True):
        panel.plot(fit.coef[term], style, label=name)
    panel.set(title=term, xlabel=TRACT, ylabel="FA" if term == "Intercept" else "effect on FA")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# All four find lower FA in patients along the whole tract. They part where the signal is weak:
# FAMM's penalty flattens the effect of sex to a constant, and WFMM shrinks it towards zero. FAMM
# also finds a smaller change over the years.
#
# ## The bands

# %%
bands = {name: fit.bands().set_index("term") for name, fit in fits.items()}
figure, axes = panels(len(fits) * len(terms[1:]), size=(2.8, 2.2))
for row, term in zip(np.reshape(axes, (-1, len(fits))), terms[1:], strict=True):
    for panel, name in zip(row, fits, strict=True):
        draw_band(panel, bands[name].loc[term], 0.95)
        panel.set(title=f"{name}: {term}", xlabel=TRACT)
    limits = [panel.get_ylim() for panel in row]
    for panel in row:
        panel.set_ylim(np.min(limits), np.max(limits))
    row[0].set_ylabel("effect on FA")
figure.suptitle(source)
legend_below(figure)

# %%
rows = {}
for term in terms[1:]:
    for name, fit in fits.items():
        band = bands[name].loc[term]
        excluded = (band["joint_lower"] > 0) | (band["joint_upper"] < 0)
        rows[term, name] = {
            "mean effect": band["estimate"].mean(),
            "median se": band["se"].median(),
            "share of tract clear of 0": excluded.mean(),
            "global p": fit.test(term).pvalue,
        }
pd.DataFrame.from_dict(rows, orient="index").round(4)

# %% [markdown]
# ## Who is right about sex?
#
# FAMM alone finds an effect of sex, with a far smaller standard error than the others. Its
# estimate is a constant, and a constant can be checked without any functional model: average each
# person's FA over the tract and the scans, and regress that on case and sex.

# %%
people = data.assign(fa=data.filter(regex="^cca_").mean(axis=1), female=data["sex"] == "female")
people = people.groupby("id")[["fa", "case", "female"]].mean()
x = np.column_stack([np.ones(len(people)), people["case"], people["female"]])
coef, squares, *_ = np.linalg.lstsq(x, people["fa"])
se = np.sqrt(squares / (len(x) - 3) * np.linalg.inv(x.T @ x).diagonal())
famm_sex = bands["FAMM"].loc["sex[female]", ["estimate", "se"]].mean()
pd.DataFrame({"one number a person": [coef[2], se[2]], "FAMM": famm_sex}).T.round(4)

# %% [markdown]
# The plain regression does not support FAMM's precision. People differ mostly in their overall
# level of FA. FAMM describes a random function with two penalties only, which cannot give the
# level that much more variance than the shapes, so it understates the error of a constant.
# FUI and FMEM take their bands from how subjects really vary, and need no such assumption.
#
# ## Where wavelets win
#
# Tract profiles are smooth. Spectra and neural responses often are not. Here the truth is known,
# and has three narrow peaks.

# %%
rng = np.random.default_rng(seed)
s, subject = np.linspace(0, 1, 150), np.repeat(np.arange(25), 3)
peaks = {0.2: 2.0, 0.5: -1.5, 0.8: 2.0}
truth = sum(height * np.exp(-np.abs(s - at) / 0.008) for at, height in peaks.items())
dose = rng.normal(size=len(subject))
y = np.outer(dose, truth) + np.outer(rng.normal(size=25)[subject], np.sin(2 * np.pi * s))
spiky = {"id": subject, "dose": dose, "y": rng.normal(y, 1.0)}

figure, axes = panels(len(fits))
for panel, name in zip(axes, fits, strict=True):
    fit = getattr(fdalab, name.lower())("y ~ dose + (1 | id)", spiky, grid=s, seed=seed)
    error = np.sqrt(np.mean((fit.coef["dose"] - truth) ** 2))
    panel.plot(s, truth, color=COLOURS[-1], lw=2.5, alpha=0.6, label="truth (simulated)")
    panel.plot(fit.coef["dose"], color=COLOURS[0], lw=1, label="estimate")
    panel.set(title=f"{name}: RMS error {error:.3f}", xlabel="position s", ylabel="effect of dose")
legend_below(figure)

# %% [markdown]
# A smoother has one degree of smoothness for the whole grid, so it must either cut the peaks or
# keep the noise between them. WFMM decides coefficient by coefficient. The other three run at
# their defaults here; more knots or a larger `basis_size` trade one of those errors for the other.
#
# ## Choosing
#
# | Your curves | Start with |
# |---|---|
# | any, and above all large, binary or counts | `fui` |
# | smooth, and the covariance is of interest too | `fmem` |
# | smooth and very noisy, or with many gaps | `famm`, checking its bands against `fui`'s |
# | with peaks or jumps, on an even grid | `wfmm` |
#
# A finding that only one method makes deserves a check like the one above.
