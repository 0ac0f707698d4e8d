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
# # 4. Mixed models at one position
#
# **Does a patient's white matter change from year to year?**
#
# In [lesson 1](01_curves_as_data.ipynb) we kept one scan a person and threw the rest away. To see
# change we need them all. For this lesson, forget the curves: we take FA at a single position of
# the tract, and learn the ordinary mixed model that every later method is made of.
#
# In this lesson you will
#
# - fit a random intercept model from scratch, by REML;
# - see why a person's own effect is shrunk;
# - measure what goes wrong when subjects are ignored, in both directions.
#
# The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute. The
# photometry data at the end are those of Jeong and colleagues (2022).

# %% tags=["parameters"]
position = 40  # from 1 to 93
replicates = 2000  # of each simulation
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

dti, source = real_or_simulated("dti")
scans = dti.dropna(subset=f"cca_{position}")
y, years = scans[f"cca_{position}"].to_numpy(), scans["years"].to_numpy()
x = np.column_stack([np.ones(len(y)), scans["case"], years, scans["sex"] == "female"])
TERMS, FA = ["Intercept", "case", "years", "female"], f"FA at position {position}"
person = pd.factorize(scans["id"])[0]  # 0, 1, 2, ...
visits = np.bincount(person)
print(f"{len(y)} scans of {len(visits)} people, who have 1 to {visits.max()} each")

figure, (panel,) = panels(1, size=(6.5, 3.2))
for i in np.flatnonzero(visits > 1):
    panel.plot(years[person == i], y[person == i], ".-", lw=0.6, ms=3)
panel.set(title=f"One line a patient ({source})", xlabel="years since the first scan", ylabel=FA)
plt.show()

# %% [markdown]
# The lines run roughly parallel: a patient who starts high stays high. So a second scan of the same
# person is not a second, independent piece of evidence about the disease.
#
# ## The random intercept
#
# Give each person $i$ a level of their own, and treat those levels as a sample from a population:
#
# $$y_{ij} = x_{ij}'\beta + u_i + e_{ij}, \qquad u_i \sim N(0, \tau^2), \quad e_{ij} \sim N(0,
# \sigma^2).$$
#
# Why not a dummy variable for each person? That would spend 142 coefficients, and leave nothing
# with which to estimate `case`, which never changes within a person. The random intercept spends
# one, $\tau^2$.
#
# Two scans of one person share $u_i$, so their covariance is $\tau^2$. Scans of different people
# are independent. The covariance of all the data is therefore $\sigma^2 V$, where $V$ has one block
# a person and depends only on the ratio $\tau^2/\sigma^2$.

# %%
same_person = person[:, None] == person


def relative_covariance(ratio):
    return np.eye(len(y)) + ratio * same_person


figure, (panel,) = panels(1, size=(4, 3))
image = panel.imshow(relative_covariance(3.0)[-25:, -25:], cmap="Blues")
panel.set(title="V of 25 scans, at a ratio of 3", xlabel="scan", ylabel="scan")
figure.colorbar(image, label="covariance / σ²")
plt.show()

# %% [markdown]
# ## Estimating the coefficients, and then the ratio
#
# If we knew $V$, the best estimate would be *generalised least squares* (GLS), which discounts
# observations that repeat each other:
#
# $$\hat\beta = (X'V^{-1}X)^{-1}X'V^{-1}y, \qquad \operatorname{cov}\hat\beta = \sigma^2
# (X'V^{-1}X)^{-1}.$$
#
# To find the ratio we use the likelihood. Plain maximum likelihood (ML) forgets that $p$
# coefficients were fitted, and so underestimates variances, just as dividing a sum of squares by
# $n$ does. *Restricted* maximum likelihood (REML) uses the likelihood of the residuals alone. With
# $r = y - X\hat\beta$ and $\hat\sigma^2 = r'V^{-1}r/(n - p)$, minus twice its logarithm is
#
# $$\log|V| + \log|X'V^{-1}X| + (n - p)\{1 + \log(2\pi\hat\sigma^2)\}.$$
#
# That is a function of one number, the ratio $r$ of the two variances. It needs no large inverse.
# For a person with $n_i$ scans, $V_i = I + r\,11'$, and multiplying out confirms that
#
# $$V_i^{-1} = I - \frac{r}{1 + r n_i}\,11', \qquad |V_i| = 1 + r n_i.$$
#
# Let us draw the criterion, and find its lowest point.


# %%
def gls(ratio):
    """The coefficients, their standard errors, sigma^2 and the REML criterion."""
    inverse = np.eye(len(y)) - same_person * (ratio / (1 + ratio * visits))[person]  # of V
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ y)
    residuals, free = y - x @ beta, len(y) - len(beta)
    noise = residuals @ inverse @ residuals / free
    determinants = np.log1p(ratio * visits).sum() + np.linalg.slogdet(information)[1]
    criterion = determinants + free * (1 + np.log(2 * np.pi * noise))
    return beta, np.sqrt(noise * np.linalg.inv(information).diagonal()), noise, criterion


ratio = minimize_scalar(lambda ratio: gls(ratio)[3], bounds=(0, 100)).x
beta, se, noise, criterion = gls(ratio)
print(f"sd between people {np.sqrt(ratio * noise):.3f}, and within a person {np.sqrt(noise):.3f}")
print(f"correlation of two scans of one person: {ratio / (1 + ratio):.2f}")

ratios = np.geomspace(ratio / 4, ratio * 4, 40)
figure, (panel,) = panels(1)
panel.plot(ratios, [gls(r)[3] for r in ratios], label="REML criterion")
panel.plot(ratio, criterion, "o", label="estimate")
panel.set(xlabel="τ²/σ²", ylabel="-2 log restricted likelihood")
legend_below(figure)

# %% [markdown]
# ## What ignoring people would have done
#
# A ratio of zero is ordinary least squares (OLS), which treats every scan as a new person.

# %%
plain_beta, plain_se, *_ = gls(0.0)
columns = {"OLS": plain_beta, "OLS se": plain_se, "mixed": beta, "mixed se": se}
pd.DataFrame(columns, index=TERMS).round(4)

# %% [markdown]
# OLS goes wrong in two opposite ways.
#
# - Sex varies only *between* people. OLS counts every scan as fresh evidence, so its standard error
#   is too small. (`case` largely escapes, because the controls have one scan each, and most of its
#   error is theirs.)
# - Time varies *within* people. The mixed model compares each patient with themselves, which
#   cancels $u_i$ and halves the standard error. It finds a clear rise of 0.008 a year, where OLS
#   finds nothing.
#
# We can check both claims. Simulate data with these people and these variances, but with *no*
# effects at all, and analyse them both ways. A 5% test should find an effect 5% of the time. To
# keep this to one matrix product, the mixed model is given the true ratio.

# %%
rng = np.random.default_rng(seed)
null = np.sqrt(ratio) * rng.normal(size=(len(visits), replicates))[person]
null = np.sqrt(noise) * (null + rng.normal(size=null.shape))  # (scan, replicate)

figure, (left, right) = panels(2, size=(4.5, 2.8))
for name, assumed in {"OLS": 0.0, "mixed": ratio}.items():
    inverse = np.linalg.inv(relative_covariance(assumed))
    unscaled = np.linalg.inv(x.T @ inverse @ x)
    estimates = unscaled @ x.T @ inverse @ null  # (term, replicate)
    rest = null - x @ estimates
    t = estimates[3] / np.sqrt(
        unscaled[3, 3] * (rest * (inverse @ rest)).sum(axis=0) / (len(y) - 4)
    )
    print(
        f"{name}: finds an effect of sex in {np.mean(np.abs(t) > 1.96):.0%} of the data sets; "
        f"its estimates of years have sd {estimates[2].std():.4f}"
    )
    left.hist(t, np.linspace(-6, 6, 41), histtype="step", lw=1.5, label=name)
    right.hist(estimates[2], np.linspace(-0.01, 0.01, 41), histtype="step", lw=1.5)
left.set(title="Between people: sex", xlabel="t statistic", ylabel="data sets")
right.set(title="Within people: years", xlabel="estimate (FA a year)", ylabel="data sets")
right.locator_params("x", nbins=5)
legend_below(figure)

# %% [markdown]
# OLS finds a sex difference that is not there several times as often as it should. And its
# estimates of the yearly change scatter twice as widely. Ignoring subjects is not a cautious
# choice, nor a bold one: it costs both false alarms and power.
#
# ## Shrinkage
#
# What is one person's level, $u_i$? Their mean residual $\bar r_i$ is the obvious guess, but part
# of it is noise. As with the scores of lesson 3, the best prediction is shrunk towards zero:
#
# $$\hat u_i = \frac{\tau^2}{\tau^2 + \sigma^2/n_i}\;\bar r_i.$$
#
# The factor is the share of the variance of $\bar r_i$ that is real. It approaches one as the
# number of scans $n_i$ grows. This is the *best linear unbiased predictor*, or BLUP.

# %%
mean_residual = np.bincount(person, y - x @ beta) / visits
kept = ratio * visits / (1 + ratio * visits)
effects = kept * mean_residual
print(f"the share kept is {kept.min():.2f} with one scan, and {kept.max():.2f} with the most")

figure, (panel,) = panels(1, size=(6.5, 3.2))
across = visits + rng.uniform(-0.35, 0.35, len(visits))
panel.vlines(across, mean_residual, effects, color="0.6", lw=0.8)
panel.plot(across, mean_residual, "o", mfc="none", ms=4, color="0.5", label="mean residual")
panel.plot(across, effects, ".", color=COLOURS[1], label="shrunk: the BLUP")
panel.axhline(0, color="black", lw=0.7, ls=":")
panel.set(xlabel="number of scans", ylabel="a person's level of FA")
legend_below(figure)

# %% [markdown]
# The people with one scan move most. The figure also holds a warning: those scanned most often tend
# to have low FA. That helps to explain why OLS, which mixes up the two comparisons, saw so little
# change with time. Our model assumes that $u_i$ is unrelated to the covariates, and exercise 3
# checks how much that matters here.
#
# ## The library gives the same numbers
#
# `fui` fits this model at all 93 positions at once. It never builds $V$: a few sums for each person
# are enough. We check ours against it, and against `MixedLM` of statsmodels, which fits one
# position.

# %%
from statsmodels.regression.mixed_linear_model import MixedLM

found = fdalab.fui("cca ~ case + years + sex + (1 | id)", dti, seed=seed).pointwise
assert np.allclose(found.coef.loc[position], beta, rtol=1e-3)
assert np.allclose(found.se.loc[position], se, rtol=1e-3)
assert np.isclose(found.deviance[position], criterion)
assert np.allclose(np.sort(found.random_effects[position]), np.sort(effects), atol=1e-5)

other = MixedLM(100 * y, x, groups=person).fit()  # its optimiser prefers larger numbers
assert np.allclose(other.fe_params / 100, beta, atol=1e-5)
print(f"All three agree. The REML criterion is {criterion:.1f}.")

figure, (panel,) = panels(1, size=(6.5, 2.8))
panel.plot(np.sqrt(found.variances), label=["between people", "within a person"])
panel.plot([position] * 2, np.sqrt([ratio * noise, noise]), "ko", label="by hand")
panel.set(xlabel="position along the tract", ylabel="standard deviation of FA", ylim=(0, None))
legend_below(figure)

# %% [markdown]
# ## How it fails: an intercept is not enough
#
# A random intercept says that subjects differ in their level, and *respond alike*. Often they do
# not. Seven mice each heard two kinds of cue, about 50 times each, while a sensor recorded
# dopamine. We take the signal a quarter of a second after the cue.
#
# `(cs | id)` gives each mouse a random *slope* as well: its own effect of the cue. For comparison,
# we also reduce each mouse to one number, the difference between its two means.

# %%
mice, mice_source = real_or_simulated("photometry")
means = mice.groupby(["id", "cs"])["photometry_56"].mean().unstack()
gaps = means[1] - means[0]

for random in ["(1 | id)", "(cs | id)"]:
    at = fdalab.fui(f"photometry ~ cs + {random}", mice, seed=seed).pointwise
    print(f"{random}: effect {at.coef['cs'][56]:.2f}, standard error {at.se['cs'][56]:.2f}")
print(f"one number a mouse: effect {gaps.mean():.2f}, standard error {gaps.sem():.2f}")

figure, (panel,) = panels(1)
panel.plot(means.T, "o-", color=COLOURS[0], lw=1)
panel.set_xticks([0, 1], ["cue 0", "cue 1"])
panel.set(title=f"One line a mouse ({mice_source})", ylabel="mean signal", xlim=(-0.3, 1.3))
plt.show()

# %% [markdown]
# The random intercept alone gives a standard error eight times too small. It treats 690 trials as
# evidence about the effect, but the mice plainly differ in that effect, and there are only seven of
# them. The random slope agrees with the simple analysis.
#
# So fitting *a* mixed model is no protection. **If a covariate varies within subjects, ask whether
# its effect varies between them.**
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** How much does REML matter? Simulate 6 subjects with 4 visits each and
# $\tau^2 = \sigma^2 = 1$, many times, and compare the mean estimates of $\tau^2$ by REML and by ML.
# Here is a trick: `fui` fits each column separately, so make each column a replicate, and pass
# `smoothing="none"`.
#
# <details><summary>Solution</summary>
#
# ```python
# rng, subject = np.random.default_rng(seed), np.repeat(np.arange(6), 4)
# made = {"id": subject, "y": rng.normal(size=(6, 1000))[subject] + rng.normal(size=(24, 1000))}
# for name, reml in {"REML": True, "ML": False}.items():
#     fits = fdalab.fui("y ~ 1 + (1 | id)", made, reml=reml, smoothing="none", draws=100)
#     tau2 = fits.pointwise.variances["Intercept | id"]
#     print(f"{name}: mean {tau2.mean():.2f}; zero in {np.mean(tau2 < 1e-4):.0%} of data sets")
# ```
#
# ```text
# REML: mean 1.01; zero in 4% of data sets
# ML: mean 0.81; zero in 6% of data sets
# ```
#
# ML is about a fifth too low. Notice too that an estimate of exactly zero is not rare, although the
# truth is one. Such a fit is flagged `boundary`. It is a normal outcome, and no proof that subjects
# are alike.
#
# </details>

# %% [markdown]
# **Exercise 2.** Does shrinkage really predict better? Simulate people with the same numbers of
# scans as ours and $\tau^2/\sigma^2 = 0.5$. Compare the mean squared errors of the raw and the
# shrunk means.
#
# <details><summary>Solution</summary>
#
# ```python
# rng = np.random.default_rng(seed)
# true = rng.normal(0, np.sqrt(0.5), (replicates, len(visits)))
# raw = rng.normal(true, 1 / np.sqrt(visits))
# shrunk = raw * 0.5 / (0.5 + 1 / visits)
# print(f"raw {np.mean((raw - true) ** 2):.2f}, shrunk {np.mean((shrunk - true) ** 2):.2f}")
# ```
#
# ```text
# raw 0.54, shrunk 0.24
# ```
#
# A little bias for each person buys a large cut in the error over all of them.
#
# </details>

# %% [markdown]
# **Exercise 3.** What does GLS become as the ratio grows without limit? Compare its coefficient of
# `years` with the regression in which each person's own mean is first subtracted from FA and from
# `years`.
#
# <details><summary>Solution</summary>
#
# ```python
# def within(values):
#     return values - (np.bincount(person, values) / visits)[person]
#
#
# slope = within(years) @ within(y) / (within(years) @ within(years))
# print(f"ratio 0: {gls(0.0)[0][2]:.5f}, fitted ratio: {beta[2]:.5f}")
# print(f"ratio 1e6: {gls(1e6)[0][2]:.5f}, within people: {slope:.5f}")
# ```
#
# ```text
# ratio 0: 0.00174, fitted ratio: 0.00811
# ratio 1e6: 0.00867, within people: 0.00867
# ```
#
# It becomes the comparison of each person with themselves, which is what a dummy for each person
# gives. The mixed model lies between that and OLS, and lets the variances decide where. Here it is
# close to the within-person slope, so the link between FA and the number of scans has done little
# harm.
#
# </details>

# %% [markdown]
# ## Next
#
# We can fit one position properly. [Lesson 5](05_fui_and_bands.ipynb) puts the positions back
# together.
