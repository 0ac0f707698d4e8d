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
# **Do different functional mixed models give the same answer?**
#
# We ask lesson 1's questions again. Does multiple sclerosis lower fractional anisotropy (FA) along
# the corpus callosum, and does FA change over the years? Four methods of function-on-scalar
# regression take the same formula, and return the same kind of fit. They differ in what they assume
# about the curves.
#
# - `fui` is **fast univariate inference** ([lesson 5](05_fui_and_bands.ipynb)): a mixed model at
#   each position, and then a spline.
# - `fmem` is the **functional mixed-effects model**
#   ([lesson 7](07_covariance_and_global_tests.ipynb)): local linear fits, weighted by smooth
#   covariance surfaces.
# - `famm` is the **functional additive mixed model** (FAMM). It writes the coefficient functions
#   and the subjects' random functions in penalised splines, and fits them all as one large
#   regression.
# - `wfmm` is the **wavelet-based functional mixed model** (WFMM). It writes each curve in
#   *wavelets*, a basis of short ripples of many widths. Then it fits a Bayesian mixed model to each
#   wavelet's weight, and shrinks the small effects to zero.
#
# The [glossary](glossary.md) and the [table of notation](notation.md) cover the whole course.
#
# **Data.** The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger
# Institute. Without the files, the lesson says so and runs on a simulated stand-in. Remarks that
# begin "In the real data" then do not apply.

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
# A scan differs from its owner's usual profile by a smooth curve, and not by white noise. FAMM must
# be told so; the other three allow for it by default.
#
# Each method can give two kinds of confidence band. The default, `inference="robust"`, is lesson
# 5's: it leaves out one subject at a time. We begin with `inference="published"`, which is the band
# of the method's own paper. The estimates are the same either way.


# %%
def fit_all(inference):
    options = {"inference": inference, "seed": seed}
    return {
        "FUI": fdalab.fui(formula, data, **options),
        "FMEM": fdalab.fmem(formula, data, **options),
        "FAMM": fdalab.famm(formula, data, smooth_residual=True, **options),
        "WFMM": fdalab.wfmm(formula, data, **options),
    }


fits = {"published": fit_all("published")}
terms = list(fits["published"]["FUI"].coef)

# %%
# Alt text: The four coefficient functions by the four methods. The intercepts coincide, and all
# four effects of case are below zero. The estimates differ most for sex, where the effect is weak.
TRACT = "position along the tract"
figure, axes = panels(len(terms))
for panel, term in zip(axes, terms, strict=True):
    for (name, fit), style in zip(fits["published"].items(), ["-", "--", "-.", ":"], strict=True):
        panel.plot(fit.coef[term], style, label=name)
    panel.set(title=term, xlabel=TRACT, ylabel="FA" if term == "Intercept" else "effect on FA")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# All four find lower FA in patients. They part where the signal is weak. In the real data, FAMM's
# penalty flattens the effect of sex to a constant, and WFMM shrinks it towards zero. FAMM also
# finds a smaller change over the years.
#
# ## The bands
#
# Do the methods agree about how *sure* they are? We fit them again with the default inference, and
# compare the simultaneous (joint) bands and the global tests.

# %%
fits["robust"] = fit_all("robust")

rows = {}
for term in terms[1:]:
    for name in fits["robust"]:
        rows[term, name] = {}
        for inference, by_name in fits.items():
            band = by_name[name].bands().set_index("term").loc[term]
            width = (band["joint_upper"] - band["joint_lower"]).mean()
            rows[term, name][inference, "width"] = width
            rows[term, name][inference, "p"] = by_name[name].test(term).pvalue
pd.DataFrame.from_dict(rows, orient="index").round(3)

# %%
# Alt text: The effect of sex with its bands, one column a method. In the top row, of published
# bands, FAMM's is the narrowest. In the bottom row, the robust bands are alike and include zero.
figure, axes = panels(8, size=(2.8, 2.1))
for row, inference in zip(np.reshape(axes, (2, 4)), fits, strict=True):
    for panel, (name, fit) in zip(row, fits[inference].items(), strict=True):
        draw_band(panel, fit.bands().set_index("term").loc["sex[female]"], 0.95)
        panel.set(title=f"{name}, {inference}", xlabel=TRACT, ylim=(-0.085, 0.07))
    row[0].set_ylabel("effect of sex on FA")
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# In the top row, each band trusts its own model of the curves. In the real data, that leaves FAMM
# with a narrow strip around its constant. In the bottom row, all four measure how the subjects
# really differ, and they nearly agree, as the table's robust widths do for every term. A robust
# band is centred on a lightly smoothed fit, so a heavily smoothed estimate need not run along its
# middle.
#
# ## Who is right about sex?
#
# In the real data, FAMM's published test alone finds an effect of sex. We can check its precision
# without any functional model. Average each person's FA over the tract and over their scans, and
# regress that one number on case and sex. Each fit's average effect over the tract should have
# about the same standard error.

# %%
people = data.assign(fa=data.filter(regex="^cca_").mean(axis=1), female=data["sex"] == "female")
people = people.groupby("id")[["fa", "case", "female"]].mean()
x = np.column_stack([np.ones(len(people)), people["case"], people["female"]])
coef, squares, *_ = np.linalg.lstsq(x, people["fa"])
se = np.sqrt(squares / (len(x) - 3) * np.linalg.inv(x.T @ x).diagonal())

averages = {"one number a person": {"estimate": coef[2], "se": se[2]}}
for inference, by_name in fits.items():
    for name, fit in by_name.items():
        averages[f"{name}, {inference}"] = fit.average("sex[female]").iloc[0][["estimate", "se"]]
pd.DataFrame(averages).T.astype(float).round(4)

# %% [markdown]
# The published standard errors of FAMM and WFMM are smaller than the plain regression supports.
# People differ mostly in their overall level of FA. FAMM describes a random function with two
# penalties only, which cannot give the level that much more variance than the shapes. WFMM takes
# the weights of different wavelets to be independent, and a shift in level moves several together.
# So both understate the error of an average. The robust standard errors need no such assumption,
# and all four agree with the regression.
#
# ## Where wavelets win
#
# Tract profiles are smooth. Spectra and neural responses often are not. In this simulation the true
# effect has three narrow peaks.

# %%
rng = np.random.default_rng(seed)
s, subject = np.linspace(0, 1, 150), np.repeat(np.arange(25), 3)
peaks = {0.2: 2.0, 0.5: -1.5, 0.8: 2.0}  # place: height
truth = sum(height * np.exp(-np.abs(s - at) / 0.008) for at, height in peaks.items())
dose = rng.normal(size=len(subject))
y = np.outer(dose, truth) + np.outer(rng.normal(size=25)[subject], np.sin(2 * np.pi * s))
spiky = {"id": subject, "dose": dose, "y": rng.normal(y, 1.0)}

methods = {"FUI": fdalab.fui, "FMEM": fdalab.fmem, "FAMM": fdalab.famm, "WFMM": fdalab.wfmm}
estimates = {}
for name, method in methods.items():
    estimates[name] = method("y ~ dose + (1 | id)", spiky, grid=s, seed=seed).coef["dose"]
    print(f"{name}: root mean square error {np.sqrt(np.mean((estimates[name] - truth) ** 2)):.2f}")

# %%
# Alt text: Four estimates of an effect with three narrow peaks. The three smoothers cut the peaks
# or wiggle between them. The wavelet estimate reaches the peaks and is calmer between them.
figure, axes = panels(len(methods))
for panel, (name, estimate) in zip(axes, estimates.items(), strict=True):
    panel.plot(s, truth, color=COLOURS[-1], lw=2.5, alpha=0.6, label="truth (simulated)")
    panel.plot(estimate, color=COLOURS[0], lw=1, label="estimate")
    panel.set(title=name, xlabel="position s", ylabel="effect of dose")
legend_below(figure)

# %% [markdown]
# A smoother has one degree of smoothness for the whole grid, so it must either cut the peaks or
# keep the noise between them. WFMM decides wavelet by wavelet. The other three run at their
# defaults here; more knots or a larger `basis_size` trade one of those errors for the other.
#
# ## Choosing
#
# | Your curves | Start with |
# |---|---|
# | any, and above all large, binary, counts or crossed | `fui` |
# | smooth, and the covariance is of interest too | `fmem` |
# | smooth and very noisy, or with many gaps | `famm` |
# | with peaks or jumps, on an even grid | `wfmm` |
#
# Keep the default, robust bands unless you are reproducing a paper. A finding that only one method
# makes deserves a check like the one above.
#
# ## Further reading
#
# - Scheipl, F., Staicu, A.-M. and Greven, S. (2015). Functional additive mixed models. *Journal of
#   Computational and Graphical Statistics* 24, 477-501. FAMM.
# - Morris, J. S. and Carroll, R. J. (2006). Wavelet-based functional mixed models. *Journal of the
#   Royal Statistical Society, Series B* 68, 179-199. WFMM.
# - Morris, J. S. (2015). Functional regression. *Annual Review of Statistics and Its Application*
#   2, 321-359. A survey that sets such methods side by side.
