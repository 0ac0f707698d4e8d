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
# In [lesson 1](01_curves_as_data.ipynb) we kept one scan a person, and threw the rest away. To see
# change we need them all. For this lesson, forget the curves: we take fractional anisotropy (FA) at
# a single position of the tract, and learn the ordinary **linear mixed model** that every later
# method is made of. You may also know it as a *multilevel* or *hierarchical* model.
#
# In this lesson you will
#
# - fit a random intercept model from scratch, by generalised least squares and REML;
# - measure what goes wrong when subjects are ignored, in both directions;
# - derive why a person's own effect is shrunk, and by how much;
# - see when a random intercept is not enough.
#
# **Before you start.** You need lesson 1 and the multivariate normal distribution. The folded
# derivations can wait for a second reading. The [glossary](glossary.md) and the
# [table of notation](notation.md) cover the whole course.
#
# **Data.** The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger
# Institute. The photometry data at the end are those of Jeong and colleagues (2022). Without the
# files, the lesson says so and runs on a simulated stand-in. Remarks that begin "In the real data"
# then do not apply.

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
TERMS = ["Intercept", "case", "years", "female"]  # the columns of x

person = pd.factorize(scans["id"])[0]  # whose each scan is: 0, 1, 2, ...
visits = np.bincount(person)  # how many scans each person has
print(f"{len(y)} scans of {len(visits)} people, who have 1 to {visits.max()} each")

# %%
# Alt text: FA against years since the first scan, one line a patient. The lines lie at very
# different heights and run roughly parallel.
figure, (panel,) = panels(1, size=(6.5, 3))
for i in np.flatnonzero(visits > 1):
    panel.plot(years[person == i], y[person == i], ".-", lw=0.6, ms=3)
panel.set(title=f"One line a patient ({source})", xlabel="years since the first scan")
panel.set(ylabel=f"FA at position {position}")
plt.show()

# %% [markdown]
# The lines run roughly parallel: a patient who starts high stays high. So a second scan of the same
# person is not a second, independent piece of evidence about the disease. Counting it as one is
# called **pseudoreplication**.
#
# ## The random intercept
#
# There are $n$ people. Person $i$ has $n_i$ scans, and there are $N$ scans in all. Let $y_{ij}$ be
# FA in scan $j$ of person $i$, and $x_{ij}$ that scan's $p = 4$ covariates: a one, `case` (1 for a
# patient with multiple sclerosis, and 0 for a control), the `years` since the first scan, and
# whether the person is female. Give each person a level of their own, $u_i$, and treat those levels
# as a sample from a population:
#
# $$
# \begin{aligned}
# y_{ij} &= x_{ij}^\top\beta + u_i + e_{ij}, \\
# u_i &\sim \mathcal{N}(0, \tau^2), \qquad e_{ij} \sim \mathcal{N}(0, \sigma^2).
# \end{aligned}
# $$
#
# The coefficients $\beta$ are the **fixed effects**, and $u_i$ is a **random intercept**. All the
# $u_i$ and the errors $e_{ij}$ are independent of each other. The two variances, $\tau^2$ between
# people and $\sigma^2$ within a person, are the **variance components**.
#
# Why not a dummy variable for each person? That would spend $n$ coefficients, and leave nothing
# with which to estimate `case`, which never changes within a person. The random intercept spends
# one parameter, $\tau^2$.
#
# The model can be read in two ways. **Conditional** on $u_i$, that is, for one given person, the
# scans are independent, with variance $\sigma^2$. The **marginal** view averages over $u_i$, which
# we never observe. Then each scan has the variance $\tau^2 + \sigma^2$, and two scans of one person
# have the covariance $\tau^2$, because they share $u_i$. Their correlation is the **intraclass
# correlation** (ICC):
#
# $$
# \rho = \frac{\tau^2}{\tau^2 + \sigma^2}.
# $$
#
# Stack all the scans into one column $y$, with the design matrix $X$. The marginal model is
#
# $$
# y \sim \mathcal{N}(X\beta,\; \sigma^2 V).
# $$
#
# The $N \times N$ matrix $V$ has one block for each person,
# $V_i = I + \gamma\,\mathbf{1}\mathbf{1}^\top$, where $\mathbf{1}$ is a column of $n_i$ ones. It
# depends only on the **variance ratio** $\gamma = \tau^2/\sigma^2$, which the code calls `ratio`.

# %%
same_person = person[:, None] == person  # for every two scans


def relative_covariance(ratio):
    """V."""
    return np.eye(len(y)) + ratio * same_person


# %%
# Alt text: A corner of the matrix V as an image. It has square blocks along the diagonal, one for
# each person, and is zero elsewhere.
figure, (panel,) = panels(1, size=(4, 3))
image = panel.imshow(relative_covariance(3.0)[-25:, -25:], cmap="Blues")
panel.set(title="V of 25 scans, at a ratio of 3", xlabel="scan", ylabel="scan")
figure.colorbar(image, label="covariance / σ²")
plt.show()

# %% [markdown]
# Each square is one person, and its size is their number of scans. The white ground says that scans
# of different people are independent. Such blocks have a simple inverse and determinant, which you
# will prove in exercise 4.4:
#
# $$
# \begin{aligned}
# V_i^{-1} &= I - \frac{\gamma}{1 + \gamma n_i}\,\mathbf{1}\mathbf{1}^\top, \\
# \det V_i &= 1 + \gamma n_i.
# \end{aligned} \tag{1}
# $$
#
# ## The coefficients, if we knew the ratio
#
# Given $V$, the best estimate is **generalised least squares** (GLS), which discounts observations
# that repeat each other:
#
# $$
# \begin{aligned}
# \hat\beta &= (X^\top V^{-1}X)^{-1}X^\top V^{-1}y, \\
# \operatorname{cov}\hat\beta &= \sigma^2 (X^\top V^{-1}X)^{-1}.
# \end{aligned} \tag{2}
# $$
#
# The **residuals** are $r = y - X\hat\beta$, and the estimate of $\sigma^2$ is
#
# $$
# \hat\sigma^2 = \frac{r^\top V^{-1}r}{N - p}. \tag{3}
# $$
#
# <details><summary>Derivation: generalised least squares</summary>
#
# **Step 1: make the errors independent.** Let $V^{-1/2}$ be the symmetric matrix whose square is
# $V^{-1}$. Then $V^{-1/2}y$ has the mean $V^{-1/2}X\beta$, and the covariance
# $V^{-1/2}(\sigma^2 V)V^{-1/2} = \sigma^2 I$. This is called *whitening*.
#
# **Step 2: use ordinary least squares.** The whitened data meet all of its assumptions. Put
# $V^{-1/2}X$ in place of $X$, and $V^{-1/2}y$ in place of $y$, in the textbook formulas. The
# coefficients and their covariance become (2).
#
# **Step 3: estimate the variance as usual.** The whitened residuals are $V^{-1/2}r$. Their sum of
# squares, divided by $N - p$, is (3).
#
# </details>

# %%
free = len(y) - len(TERMS)  # N - p


def gls(ratio):
    """The coefficients, sigma^2 and the matrix X'V^-1 X, by equations (1) to (3)."""
    inverse = np.eye(len(y)) - same_person * (ratio / (1 + ratio * visits))[person]  # of V
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ y)
    residuals = y - x @ beta
    sigma2 = residuals @ inverse @ residuals / free
    return beta, sigma2, information


# %% [markdown]
# ## The ratio, by REML
#
# To find $\gamma$ we use the likelihood $L$. It is usual to work with the **deviance**,
# $D = -2\log L$, and to look for its lowest point.
#
# Plain maximum likelihood (ML) forgets that $p$ coefficients were fitted. So it underestimates
# variances, just as dividing a sum of squares by $N$ in place of $N - p$ does. **Restricted maximum
# likelihood** (REML) uses the likelihood of the residuals alone. Its deviance, the *REML
# criterion*, is
#
# $$
# \begin{aligned}
# D_\text{REML}(\gamma) = {} & \log\det V + \log\det(X^\top V^{-1}X) \\
# & + (N - p)\{1 + \log(2\pi\hat\sigma^2)\}.
# \end{aligned} \tag{4}
# $$
#
# The last term rewards a small error variance, which a larger $\gamma$ can always buy. The first
# charges for it. The middle term is REML's allowance for having estimated $\beta$.
#
# <details><summary>Derivation: the REML criterion</summary>
#
# **Step 1: get rid of $\beta$.** The $p$ columns of $X$ leave $N - p$ directions at right angles to
# them. Let $Q$ hold those as orthonormal columns, so that $Q^\top X = 0$ and $Q^\top Q = I$. Then
#
# $$
# Q^\top y \sim \mathcal{N}(0,\; \sigma^2 Q^\top VQ),
# $$
#
# whatever $\beta$ is. These $N - p$ numbers, called *error contrasts*, hold the same information as
# the residuals of least squares. REML is maximum likelihood for them.
#
# **Step 2: write down their deviance.** From the multivariate normal density, it is
#
# $$
# \begin{aligned}
# &(N - p)\log(2\pi\sigma^2) + \log\det(Q^\top VQ) \\
# &\quad + y^\top Q\,(Q^\top VQ)^{-1}Q^\top y\,/\,\sigma^2.
# \end{aligned}
# $$
#
# That is already the answer, but $Q$ is large and awkward. The next two steps remove it.
#
# **Step 3: the last term is the residuals' sum of squares.** The columns of $V^{1/2}Q$ are at right
# angles to those of $V^{-1/2}X$, because $Q^\top X = 0$. Together they are $N$ columns, so they
# span everything. Hence the whitened data $V^{-1/2}y$ split into two projections. The one onto
# $V^{-1/2}X$ is the GLS fit, so the one onto $V^{1/2}Q$ is what is left, $V^{-1/2}r$. Its squared
# length, written in both ways, is
#
# $$
# y^\top Q\,(Q^\top VQ)^{-1}Q^\top y = r^\top V^{-1}r.
# $$
#
# **Step 4: the determinant.** Put $Q$ and $X$ side by side, as the square matrix $[Q \;\; X]$, and
# likewise $Q$ and $V^{-1}X$. Because $Q^\top X = 0$, each of these two products has a block of
# zeros:
#
# $$
# \begin{aligned}
# [Q \;\; X]^\top [Q \;\; V^{-1}X] &=
# \begin{bmatrix} I & Q^\top V^{-1}X \\ 0 & X^\top V^{-1}X \end{bmatrix}, \\
# [Q \;\; X]^\top V\,[Q \;\; V^{-1}X] &=
# \begin{bmatrix} Q^\top VQ & 0 \\ X^\top VQ & X^\top X \end{bmatrix}.
# \end{aligned}
# $$
#
# The left sides differ only by the factor $V$, so the second determinant is $\det V$ times the
# first. The determinant of a block triangular matrix is the product of those of its diagonal
# blocks. Therefore
#
# $$
# \det(Q^\top VQ) = \frac{\det V\,\det(X^\top V^{-1}X)}{\det(X^\top X)}.
# $$
#
# **Step 5: put them together.** The term $\log\det(X^\top X)$ has no parameter in it, so we drop
# it, as R's lme4 does. What remains is
#
# $$
# \begin{aligned}
# &(N - p)\log(2\pi\sigma^2) + r^\top V^{-1}r\,/\,\sigma^2 \\
# &\quad + \log\det V + \log\det(X^\top V^{-1}X).
# \end{aligned}
# $$
#
# **Step 6: get rid of $\sigma^2$.** The derivative with respect to $\sigma^2$ is zero at
# $r^\top V^{-1}r/(N - p)$, which is (3). There the second term equals $N - p$, and the whole is
# (4). Replacing a parameter by its best value like this is called *profiling*.
#
# </details>
#
# This is a function of one number, so we can search for its lowest point, and draw it.


# %%
def reml(ratio):
    """Equation (4)."""
    _, sigma2, information = gls(ratio)
    log_det_v = np.log(1 + ratio * visits).sum()  # by (1), a person at a time
    return log_det_v + np.linalg.slogdet(information)[1] + free * (1 + np.log(2 * np.pi * sigma2))


ratio = minimize_scalar(reml, bounds=(0, 100)).x
beta, sigma2, information = gls(ratio)
se = np.sqrt(sigma2 * np.linalg.inv(information).diagonal())
tau, sigma = np.sqrt(ratio * sigma2), np.sqrt(sigma2)
print(f"variance ratio {ratio:.1f}: sd {tau:.3f} between people, and {sigma:.3f} within a person")
print(f"intraclass correlation {ratio / (1 + ratio):.2f}")

# %%
# Alt text: The REML criterion against the variance ratio. It is a lopsided valley, with the
# estimate at the bottom and a steeper wall on the left.
ratios = np.geomspace(ratio / 4, ratio * 4, 40)
figure, (panel,) = panels(1)
panel.plot(ratios, [reml(each) for each in ratios], label="REML criterion")
panel.plot(ratio, reml(ratio), "o", label="estimate")
panel.set(xlabel="variance ratio τ²/σ²", ylabel="-2 log restricted likelihood")
legend_below(figure)

# %% [markdown]
# The valley has one clear bottom. Its left wall climbs steeply, so the data firmly reject a small
# ratio: people differ far more than one person's scans do. The intraclass correlation says the
# same, as a share of the variance.
#
# ## What ignoring people would have done
#
# A ratio of zero is ordinary least squares (OLS), which treats every scan as a new person.

# %%
plain_beta, plain_sigma2, plain_information = gls(0.0)
plain_se = np.sqrt(plain_sigma2 * np.linalg.inv(plain_information).diagonal())
columns = {"OLS": plain_beta, "OLS se": plain_se, "mixed": beta, "mixed se": se}
pd.DataFrame(columns, index=TERMS).round(4)

# %% [markdown]
# Compare the standard errors. OLS goes wrong in two opposite ways.
#
# - Sex varies only *between* people. OLS counts every scan as fresh evidence, so its standard error
#   is too small. (`case` largely escapes, because the controls have one scan each, and most of its
#   error is theirs.)
# - Time varies *within* people. The mixed model compares each patient with themselves, which
#   cancels $u_i$, so its standard error is about half as large. In the real data, it finds a clear
#   rise of 0.008 a year, where OLS finds nothing.
#
# We can check both claims. Simulate many data sets with these people and these variances, but with
# *no* effects at all, and analyse them both ways. The **t statistic** is an estimate divided by its
# standard error. A 5% test finds an effect when $\lvert t\rvert > 1.96$, and that should happen in
# 5% of the data sets. To keep this quick, the mixed model is given the true ratio.

# %%
rng = np.random.default_rng(seed)
levels = rng.normal(0, tau, (len(visits), replicates))
null = levels[person] + rng.normal(0, sigma, (len(y), replicates))  # one column a data set

estimates, t = {}, {}
for name, assumed in {"OLS": 0.0, "mixed": ratio}.items():
    inverse = np.linalg.inv(relative_covariance(assumed))
    unscaled = np.linalg.inv(x.T @ inverse @ x)
    estimates[name] = unscaled @ x.T @ inverse @ null  # equation (2), for all the data sets
    rest = null - x @ estimates[name]
    variance = (rest * (inverse @ rest)).sum(axis=0) / free  # equation (3)
    t[name] = estimates[name] / np.sqrt(np.outer(unscaled.diagonal(), variance))

SEX, YEARS = TERMS.index("female"), TERMS.index("years")
for name in t:
    print(
        f"{name}: finds an effect of sex in {np.mean(np.abs(t[name][SEX]) > 1.96):.0%} of the "
        f"data sets; its estimates of years have sd {estimates[name][YEARS].std():.4f}"
    )

# %%
# Alt text: Histograms from data with no effects. Both the t statistics for sex and the estimates of
# the yearly change spread much wider under OLS than under the mixed model.
figure, (left, right) = panels(2, size=(4.5, 2.8))
for name, style in {"OLS": "--", "mixed": "-"}.items():
    outline = {"histtype": "step", "lw": 1.5, "ls": style}
    left.hist(t[name][SEX], np.linspace(-6, 6, 41), label=name, **outline)
    right.hist(estimates[name][YEARS], np.linspace(-0.01, 0.01, 41), **outline)
for limit in [-1.96, 1.96]:
    left.axvline(limit, color="black", lw=0.7, ls=":", label="5% test")
left.set(title="Between people: sex", xlabel="t statistic", ylabel="data sets")
right.set(title="Within people: years", xlabel="estimate (FA a year)", ylabel="data sets")
right.locator_params("x", nbins=5)
legend_below(figure)

# %% [markdown]
# On the left, OLS crosses the dotted lines several times as often as it should: its
# **false-positive rate** is far above 5%. On the right, its estimates of the yearly change scatter
# much more widely, so it would often miss a real one. Ignoring subjects is not a cautious choice,
# nor a bold one. It costs both false positives and power.
#
# ## Shrinkage
#
# What is one person's level, $u_i$? The mean of their residuals, $\bar r_i$, is the obvious guess,
# but part of it is noise. So the best prediction is shrunk towards zero, by a factor $\kappa_i$:
#
# $$
# \begin{aligned}
# \hat u_i &= \kappa_i\,\bar r_i, \\
# \kappa_i &= \frac{\tau^2}{\tau^2 + \sigma^2/n_i} = \frac{\gamma n_i}{1 + \gamma n_i}.
# \end{aligned} \tag{5}
# $$
#
# The factor is the share of the variance of $\bar r_i$ that is real. With one scan it is the
# intraclass correlation, and it approaches one as $n_i$ grows. This is the **best linear unbiased
# predictor**, or BLUP. Because each person borrows from the population, it is also called *partial
# pooling*.
#
# <details><summary>Derivation: the BLUP</summary>
#
# Take $\beta$ and the variances as known, so that a residual is $r_{ij} = u_i + e_{ij}$.
#
# **Step 1: what the mean residual is made of.** It is $\bar r_i = u_i + \bar e_i$. The mean error
# $\bar e_i$ has the variance $\sigma^2/n_i$, and is independent of $u_i$.
#
# **Step 2: the error of any multiple of it.** If we predict $\kappa\,\bar r_i$, we are off by
# $\kappa\,\bar e_i - (1 - \kappa)\,u_i$. That has mean zero over people, which is what *unbiased*
# means here. Its mean square is
#
# $$
# \kappa^2\,\frac{\sigma^2}{n_i} + (1 - \kappa)^2\,\tau^2.
# $$
#
# The first term is the noise that we keep, and the second is the signal that we lose.
#
# **Step 3: the best multiple.** The derivative with respect to $\kappa$ is zero when
# $\kappa\,\sigma^2/n_i = (1 - \kappa)\,\tau^2$. Solving for $\kappa$ gives (5).
#
# **Step 4: nothing else helps.** The rest of the data are other people's scans, and this person's
# differences $r_{ij} - \bar r_i$. All of those are uncorrelated with both $u_i$ and $\bar r_i$, so
# adding any of them could only add noise. If everything is normal they are independent too, and
# then (5) is $\operatorname{E}(u_i \mid y)$, which no prediction can beat, linear or not.
#
# **Step 5: in practice.** We put in the GLS estimate of $\beta$, and the REML estimates of the
# variances. The result is strictly an *empirical* BLUP.
#
# </details>

# %%
mean_residual = np.bincount(person, y - x @ beta) / visits  # bincount adds up by person


def share_kept(ratio):
    """Each person's kappa, from equation (5)."""
    return ratio * visits / (1 + ratio * visits)


kept = share_kept(ratio)
effects = kept * mean_residual
print(f"the share kept is {kept.min():.2f} with one scan, and {kept.max():.2f} with the most")

# %% tags=["gallery"]
# Alt text: Each person's mean residual, joined to its shrunk value, against their number of scans.
# At the fitted ratio the moves are small. At a low ratio they are large, above all for people with
# one scan.
across = visits + rng.uniform(-0.35, 0.35, len(visits))


def draw_shrinkage(panel, ratio):
    shrunk = share_kept(ratio) * mean_residual
    panel.vlines(across, mean_residual, shrunk, color="0.6", lw=0.8)
    panel.plot(across, mean_residual, "o", mfc="none", ms=4, color="0.5", label="mean residual")
    panel.plot(across, shrunk, ".", color=COLOURS[1], label="shrunk: the BLUP")
    panel.axhline(0, color="black", lw=0.7, ls=":")
    panel.set(title=f"Intraclass correlation {ratio / (1 + ratio):.2f}")
    panel.set(xlabel="number of scans", ylabel="a person's level of FA")


figure, (left, right) = panels(2, size=(4.5, 3))
draw_shrinkage(left, ratio)
draw_shrinkage(right, 0.25)
legend_below(figure)

# %% [markdown]
# The left panel is our fit. A scan is a reliable measure of a person, so nobody moves far, and
# those with one scan move most. The right panel shows what we would do if the same means came from
# a much noisier measurement.
#
# In the real data, the figure also holds a warning: those scanned most often tend to have low FA.
# That helps to explain why OLS, which mixes up comparisons between and within people, saw so little
# change with time. Our model assumes that $u_i$ is unrelated to the covariates, and exercise 4.3
# checks how much that matters here.
#
# In a running notebook, the next cell gives you a slider for the intraclass correlation. Before you
# move it, predict where the dots go at 0 and near 1.


# %% tags=["slider", "skip-execution"]
def show_shrinkage(icc=0.5):
    figure, (panel,) = panels(1, size=(7, 3))
    draw_shrinkage(panel, icc / (1 - icc))
    legend_below(figure)
    plt.show()


try:
    from ipywidgets import interact
except ImportError:
    print("The slider needs ipywidgets: pip install ipywidgets")
else:
    interact(show_shrinkage, icc=(0.0, 0.98, 0.02))

# %% [markdown]
# ## The library gives the same numbers
#
# `fui` fits this model at all 93 positions at once. It never builds $V$: a few sums for each person
# are enough. We check ours against it, and against `MixedLM` of statsmodels, which fits one
# position.

# %%
from statsmodels.regression.mixed_linear_model import MixedLM

fit = fdalab.fui("cca ~ case + years + sex + (1 | id)", dti, seed=seed)
found = fit.pointwise
assert np.allclose(found.coef.loc[position], beta, rtol=1e-3)
assert np.allclose(found.se.loc[position], se, rtol=1e-3)
assert np.allclose(found.variances.loc[position], [tau**2, sigma**2], rtol=1e-2)
assert np.isclose(found.deviance[position], reml(ratio))
assert np.allclose(np.sort(found.random_effects[position]), np.sort(effects), atol=1e-5)

other = MixedLM(100 * y, x, groups=person).fit()  # its optimiser prefers larger numbers
assert np.allclose(other.fe_params / 100, beta, atol=1e-5)
print(f"All three agree. The REML criterion is {reml(ratio):.1f}.")

# %% [markdown]
# Every fit with a curve as its response can also draw three checks of itself.

# %%
# Alt text: Three diagnostic panels: the residual curves scatter around zero; the share of variance
# between people is the larger one along most of the tract; and on average along the tract no person
# moves the estimates by a whole standard error.
figure = fit.plot_diagnostics(xlabel="position along the tract")

# %% [markdown]
# - The left panel shows what each scan leaves once its person's BLUP is subtracted too. Look for a
#   curve far outside the rest, which may be a faulty recording.
# - The middle panel's "between id" is the intraclass correlation at every position. It is a quick
#   estimate from the residuals, and rougher than REML's. All along the tract, most of the variance
#   lies between people.
# - The right panel shows how far the estimates move when each person is left out, as a root mean
#   square along the curve. On that average nobody moves them by a whole standard error, though
#   single positions can move more. Lesson 5 builds its bands from these movements.
#
# ## How it fails: an intercept is not enough
#
# A random intercept says that subjects differ in their level, and *respond alike*. Often they do
# not.
#
# Seven mice each heard two sounds, about 50 times each, while a sensor recorded dopamine in the
# brain. The column `cs`, for *conditioned stimulus*, says which sound it was: **cue 0 predicts a
# reward**, and cue 1 does not. We take point 56 of the signal, a quarter of a second after the cue,
# and first reduce each mouse to its two means.

# %%
mice, mice_source = real_or_simulated("photometry")
means = mice.groupby(["id", "cs"])["photometry_56"].mean().unstack()  # one row a mouse
gaps = means[1] - means[0]
print(f"one number a mouse: effect {gaps.mean():.2f}, standard error {gaps.sem():.2f}")

# %%
# Alt text: Each mouse's mean signal after the two cues, joined by a line. The lines fall from cue 0
# to cue 1, some steeply and some gently.
figure, (panel,) = panels(1)
panel.plot(means.T, "o-", color=COLOURS[0], lw=1)
panel.set_xticks([0, 1], ["cue 0: reward", "cue 1: no reward"])
panel.set(title=f"One line a mouse\n({mice_source})", ylabel="mean signal", xlim=(-0.3, 1.3))
plt.show()

# %% [markdown]
# The signal is larger after the cue that predicts a reward, so the effect of `cs` is negative. But
# these lines are far from parallel. Each mouse needs its own effect of the cue, which is a **random
# slope**. In general, with $z_{ij}$ for the covariates whose effects vary between subjects,
#
# $$
# y_{ij} = x_{ij}^\top\beta + z_{ij}^\top u_i + e_{ij}.
# $$
#
# Here $z_{ij}$ holds a one and `cs`. So $u_i$ holds two numbers, a mouse's intercept and its slope,
# which may be correlated. In a formula that is `(cs | id)`. Only $V$ changes: (2), (3) and (4) stay
# as they are. Let us fit all the trials with and without the slope.

# %%
for random in ["(1 | id)", "(cs | id)"]:
    at = fdalab.fui(f"photometry ~ cs + {random}", mice, seed=seed).pointwise
    print(f"{random}: effect {at.coef['cs'][56]:.2f}, standard error {at.se['cs'][56]:.2f}")

# %% [markdown]
# The random slope agrees with the simple analysis of one number a mouse. The random intercept alone
# gives a standard error that is many times too small. It treats nearly 700 trials as evidence about
# the effect, when the mice differ in that effect and there are only seven of them.
#
# So fitting *a* mixed model is no protection. **If a covariate varies within subjects, ask whether
# its effect varies between them.**
#
# ## Summary
#
# - A random intercept makes one subject's observations correlated. The intraclass correlation says
#   how strongly.
# - GLS estimates the coefficients, given the variances. REML estimates the variances, from the
#   likelihood of the residuals.
# - Ignoring subjects gives false positives for covariates that vary between them, and loses power
#   for those that vary within them.
# - The BLUP shrinks a subject's own estimate by the share of its variance that is real.
# - An effect that differs between subjects needs a random slope.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 4.1.** How much does REML matter? Simulate 6 subjects with 4 visits each and
# $\tau^2 = \sigma^2 = 1$, 1,000 times. Compare the mean estimates of $\tau^2$ by REML and by ML
# (`reml=False`). How often is the estimate practically zero, say below 0.0001?
#
# Hint: `fui` fits each column of a curve separately. So give it the formula `y ~ 1 + (1 | id)` and
# the data `{"id": subject, "y": values}`, where `values` has 24 rows and one column a replicate,
# with `smoothing="none"`. Then read `pointwise.variances`.
#
# <details><summary>Solution</summary>
#
# ```python
# rng, subject = np.random.default_rng(seed), np.repeat(np.arange(6), 4)
# made = {"id": subject, "y": rng.normal(size=(6, 1000))[subject] + rng.normal(size=(24, 1000))}
# for name, restricted in {"REML": True, "ML": False}.items():
#     fits = fdalab.fui("y ~ 1 + (1 | id)", made, reml=restricted, smoothing="none")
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
# truth is one. That is a **boundary**, or *singular*, fit. It is a normal outcome, and no proof
# that subjects are alike.
#
# </details>

# %% [markdown]
# **Exercise 4.2 (derivation).** Take $\beta$ as known. Show that the BLUP (5) has the mean squared
# error $\kappa_i\,\sigma^2/n_i$, which is $\kappa_i$ times that of the raw mean $\bar r_i$. Check
# it by simulating people with the numbers of scans in `visits`, $\tau^2 = 0.5$ and $\sigma^2 = 1$.
#
# <details><summary>Solution</summary>
#
# **Step 1.** The prediction is off by $\kappa_i\bar e_i - (1 - \kappa_i)u_i$, whose mean square is
# $\kappa_i^2\,\sigma^2/n_i + (1 - \kappa_i)^2\,\tau^2$.
#
# **Step 2.** By (5), $(1 - \kappa_i)\,\tau^2 = \kappa_i\,\sigma^2/n_i$. So the mean square is
#
# $$
# \{\kappa_i^2 + (1 - \kappa_i)\,\kappa_i\}\,\frac{\sigma^2}{n_i} = \kappa_i\,\frac{\sigma^2}{n_i}.
# $$
#
# ```python
# rng, kappa = np.random.default_rng(seed), share_kept(0.5)
# true = rng.normal(0, np.sqrt(0.5), (replicates, len(visits)))
# raw = rng.normal(true, 1 / np.sqrt(visits))
# for name, factor in {"raw": 1.0, "shrunk": kappa}.items():
#     simulated = np.mean((factor * raw - true) ** 2)
#     print(f"{name}: simulated {simulated:.2f}, by the formula {np.mean(factor / visits):.2f}")
# ```
#
# ```text
# raw: simulated 0.54, by the formula 0.54
# shrunk: simulated 0.24, by the formula 0.24
# ```
#
# Each person's prediction is pulled a little towards zero, and that buys a large cut in the error
# over all of them.
#
# </details>

# %% [markdown]
# **Exercise 4.3.** What does GLS become as the ratio grows without limit? Take the coefficient of
# `years` from `gls(1e6)`. Compare it with the slope that you get by first subtracting each person's
# own mean from `y` and from `years`. Where do OLS and our fit lie?
#
# <details><summary>Solution</summary>
#
# ```python
# def within(values):
#     return values - (np.bincount(person, values) / visits)[person]
#
#
# slope = within(years) @ within(y) / (within(years) @ within(years))
# print(f"ratio 0: {plain_beta[YEARS]:.5f}, fitted ratio: {beta[YEARS]:.5f}")
# print(f"ratio 1e6: {gls(1e6)[0][YEARS]:.5f}, within people: {slope:.5f}")
# ```
#
# ```text
# ratio 0: 0.00174, fitted ratio: 0.00811
# ratio 1e6: 0.00867, within people: 0.00867
# ```
#
# It becomes the comparison of each person with themselves, which is what a dummy for each person
# gives. You can see why in (1): as $\gamma$ grows, $V_i^{-1}$ becomes the matrix that subtracts a
# person's mean. The mixed model lies between that and OLS, and lets the variances decide where.
# Here it is close to the within-person slope, so the link between FA and the number of scans has
# done little harm.
#
# </details>

# %% [markdown]
# **Exercise 4.4 (derivation).** Prove both halves of (1). Then suppose that the model has only an
# intercept, and that everyone has the same number of scans $n_i$. Show that the variance of the
# estimate is $1 + (n_i - 1)\rho$ times what $N$ independent scans would give. How many independent
# scans are 4 scans of one person worth, if $\rho = 0.8$?
#
# <details><summary>Solution</summary>
#
# **Step 1: the inverse.** Since $\mathbf{1}^\top\mathbf{1} = n_i$, multiplying $V_i$ by the claimed
# inverse gives $I$ plus $\mathbf{1}\mathbf{1}^\top$ times
#
# $$
# \gamma - \frac{\gamma}{1 + \gamma n_i} - \frac{\gamma^2 n_i}{1 + \gamma n_i} = 0.
# $$
#
# **Step 2: the determinant.** $V_i$ multiplies $\mathbf{1}$ by $1 + \gamma n_i$, and leaves alone
# every vector at right angles to $\mathbf{1}$. So its eigenvalues are $1 + \gamma n_i$ and ones,
# and the determinant is their product.
#
# **Step 3: the variance.** With $X = \mathbf{1}$, each person adds
# $\mathbf{1}^\top V_i^{-1}\mathbf{1} = n_i/(1 + \gamma n_i)$ to $X^\top V^{-1}X$. By (2), the
# variance is $\sigma^2(1 + \gamma n_i)/N = (\sigma^2 + n_i\tau^2)/N$.
#
# **Step 4: the comparison.** Independent scans would give $(\sigma^2 + \tau^2)/N$. The first
# divided by the second is $1 + (n_i - 1)\rho$, which is called the *design effect*. Here it is 3.4,
# so four scans are worth only 4/3.4, or about 1.2, independent ones.
#
# </details>

# %% [markdown]
# **Exercise 4.5.** Check by brute force that REML is the likelihood of the residuals. The matrix
# $Q$ of the folded derivation of REML has orthonormal columns at right angles to those of $X$. Get
# it from `scipy.linalg.null_space(x.T)`, and compute minus twice the log density of $Q^\top y$
# under $\mathcal{N}(0, \hat\sigma^2 Q^\top VQ)$, at two different ratios. Recompute $\hat\sigma^2$
# at each, with `gls(ratio)[1]`. How does it differ from `reml`?
#
# <details><summary>Solution</summary>
#
# ```python
# from scipy.linalg import null_space
# from scipy.stats import multivariate_normal
#
# Q = null_space(x.T)
# for tried in [1.0, ratio]:
#     covariance = gls(tried)[1] * Q.T @ relative_covariance(tried) @ Q
#     deviance = -2 * multivariate_normal(cov=covariance).logpdf(Q.T @ y)
#     print(f"ratio {tried:.1f}: reml less this deviance is {reml(tried) - deviance:.3f}")
# print(f"log det of X'X: {np.linalg.slogdet(x.T @ x)[1]:.3f}")
# ```
#
# ```text
# ratio 1.0: reml less this deviance is 19.977
# ratio 3.9: reml less this deviance is 19.977
# log det of X'X: 19.977
# ```
#
# They differ only by the constant that step 5 of the derivation dropped. Notice that $Q$ depends on
# $X$. Models with different fixed effects have different error contrasts, so their REML criteria
# cannot be compared. Use `reml=False` for that.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Laird, N. M. and Ware, J. H. (1982). Random-effects models for longitudinal data. *Biometrics*
#   38, 963-974. The model of this lesson, in its general form.
# - Patterson, H. D. and Thompson, R. (1971). Recovery of inter-block information when block sizes
#   are unequal. *Biometrika* 58, 545-554. The paper that introduced REML.
# - Robinson, G. K. (1991). That BLUP is a good thing: the estimation of random effects.
#   *Statistical Science* 6, 15-32. Several routes to the same predictor.
# - Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models
#   using lme4. *Journal of Statistical Software* 67(1), 1-48. The formula language, and how
#   software does the computation.
# - Barr, D. J., Levy, R., Scheepers, C. and Tily, H. J. (2013). Random effects structure for
#   confirmatory hypothesis testing: keep it maximal. *Journal of Memory and Language* 68, 255-278.
#   What leaving out random slopes costs.
#
# ## Next
#
# We can fit one position properly. [Lesson 5](05_fui_and_bands.ipynb) puts the positions back
# together.
