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
# # 3. Functional principal components
#
# **How many numbers does it take to describe a year of weather?**
#
# We have 31 years of daily temperatures at each of 38 Canadian stations, from the Pacific coast to
# the Arctic. Each curve is 365 numbers, yet the curves seem to differ in only a few ways.
# Functional principal component analysis (FPCA) finds those ways.
#
# In this lesson you will
#
# - read a covariance surface, and take it apart into eigenfunctions;
# - describe each curve by a few scores;
# - predict the missing part of a curve, which is your first random effect.
#
# It uses the splines of [lesson 2](02_smoothing.ipynb). Data source: Environment and Climate Change
# Canada.

# %% tags=["parameters"]
components = 3
penalty = 10.0  # of the spline that smooths the covariance
days_seen = 90  # of the curve whose remainder we predict
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

weather, source = real_or_simulated("canadian_weather")
curves = weather.filter(regex="^temperature_").dropna()
station = weather.loc[curves.index, "station"].to_numpy()
day, y = np.arange(1.0, 366), curves.to_numpy()
mean = y.mean(axis=0)
centred = y - mean
print(f"{len(y)} complete curves from {len(set(station))} stations")

DAY, DEGREES = "day of the year", "temperature (°C)"
figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(day, y[::150].T, lw=0.5)
left.set(title="Eight of the curves", xlabel=DAY, ylabel=DEGREES)
right.plot(day, centred[::150].T, lw=0.5)
right.set(title="The same, less the mean curve", xlabel=DAY, ylabel="difference (°C)")
figure.suptitle(source)
plt.show()

# %% [markdown]
# ## The covariance surface
#
# A variance says how much a number varies. For a curve we need the covariance of every pair of
# positions,
#
# $$C(s, t) = \operatorname{cov}\{y(s), y(t)\}.$$
#
# The raw estimate has a thin ridge on its diagonal. That is passing weather, which links a day to
# its close neighbours only. We are after the broad structure, so we smooth each curve with a matrix
# $S$, which turns $C$ into $SCS'$. The penalty here is a shortcut to lesson 2's: squared second
# differences of the spline's coefficients.

# %%
raw = centred.T @ centred / len(y)

basis = BSpline(1 + 364 / 35 * np.arange(-3, 39), np.eye(38), 3)(day)
differences = np.diff(np.eye(38), 2, axis=0)
smoother = basis @ np.linalg.solve(basis.T @ basis + penalty * differences.T @ differences, basis.T)
covariance = smoother @ raw @ smoother.T

figure, axes = panels(2, size=(4.2, 3.2))
for panel, title, surface in zip(axes, ["Raw", "Smoothed"], [raw, covariance], strict=True):
    image = panel.imshow(surface, origin="lower", extent=(1, 365, 1, 365), vmin=0, vmax=raw.max())
    panel.set(title=title, xlabel=DAY, ylabel=DAY)
figure.colorbar(image, label="covariance (°C²)")
plt.show()

# %% [markdown]
# The four bright corners say that places differ most in winter, and that a place with a cold
# January also has a cold December.
#
# ## Eigenfunctions
#
# Which single shape $\phi_1(s)$, scaled up or down for each curve, fits the centred curves best? It
# is the leading *eigenfunction* of the covariance. The next best, at right angles to it, is the
# second, and so on:
#
# $$\int C(s, t)\,\phi_k(t)\,dt = \lambda_k\,\phi_k(s), \qquad \int \phi_k(s)^2\,ds = 1.$$
#
# Every curve is then the mean plus its own amounts of these shapes,
#
# $$y_i(s) = \mu(s) + \sum_k \xi_{ik}\,\phi_k(s),$$
#
# and the *scores* $\xi_{ik}$ are uncorrelated, with variances $\lambda_k$. On a grid an integral is
# a weighted sum, so this is the eigenproblem of a matrix. The weights keep the answer from
# depending on how finely the curves were sampled.

# %%
weights = np.r_[0.5, np.ones(363), 0.5]  # the trapezoid rule, for steps of one day
root = np.sqrt(weights)
values, vectors = np.linalg.eigh(root[:, None] * covariance * root)
values, shapes = values[::-1], vectors[:, ::-1] / root[:, None]  # largest first
shapes *= np.sign(shapes[np.abs(shapes).argmax(axis=0), range(365)])  # a sign is arbitrary
share = values / values.sum()
print("shares of the smooth variance:", *(f"{part:.1%}" for part in share[:5]))

figure, axes = panels(3)
for k, panel in enumerate(axes):
    step = 2 * np.sqrt(values[k]) * shapes[:, k]
    panel.plot(day, smoother @ mean, color="black", lw=1, label="mean")
    panel.plot(day, smoother @ mean + step, color=COLOURS[1], label="score 2 sd above")
    panel.plot(day, smoother @ mean - step, "--", color=COLOURS[0], label="score 2 sd below")
    panel.set(title=f"Component {k + 1}: {share[k]:.0%}", xlabel=DAY, ylabel=DEGREES)
legend_below(figure)

# %% [markdown]
# Each panel adds one component to the mean, and subtracts it. The first is *how warm*, above all in
# winter. The second is *how even*: mild winters with cool summers, against hard winters with hot
# summers. The third tilts the year, warming one end and cooling the other. Three numbers carry 95%
# of the smooth variance.
#
# ## Scores
#
# A curve's score is its overlap with an eigenfunction,
# $\xi_{ik} = \int \{y_i(s) - \mu(s)\}\,\phi_k(s)\,ds$. Two scores put each curve on a map, and a
# few rebuild it.

# %%
phi, variances = shapes[:, :components], values[:components]
scores = centred * weights @ shapes
places = pd.DataFrame(scores[:, :2]).groupby(station).mean()

figure, (left, right) = panels(2, size=(4.5, 3.2))
left.plot(scores[:, 0], scores[:, 1], ".", color="0.75", ms=2, label="one year")
left.plot(places[0], places[1], "o", ms=4, label="a station's mean")
extremes = [*places.idxmin(), *places.idxmax()]
for name, offset in zip(extremes, [(0, -45), (0, -25), (15, -70), (-10, 25)], strict=True):
    style = {"textcoords": "offset points", "ha": "center", "arrowprops": {"arrowstyle": "-"}}
    left.annotate(name.title(), places.loc[name], offset, **style)
left.set(xlabel="score 1", ylabel="score 2")
left.margins(0.2)
right.plot(day, y[-1], color="0.75", lw=0.7)
right.plot(day, mean + scores[-1, :components] @ phi.T, color=COLOURS[1], label="rebuilt")
right.set(title=f"One curve from {components} scores", xlabel=DAY, ylabel=DEGREES)
legend_below(figure)

# %% [markdown]
# The scores have rediscovered geography. The Arctic stations lie far to the left, the Pacific coast
# is at the top right, and the prairie is at the bottom. So the leading scores describe a *climate*,
# and what they leave out is mostly weather.
#
# ## Scores as predictions
#
# Suppose that we have seen only the first 90 days of a curve. We cannot integrate over days that we
# lack. We could regress the days we have on the eigenfunctions, but over one winter those look much
# alike, and least squares will use huge scores that nearly cancel.
#
# We know more than least squares does: score $k$ has variance $\lambda_k$. If what the components
# leave out is noise of variance $\sigma^2$, and everything is normal, the expected scores given the
# data are
#
# $$\hat\xi = (\Phi'\Phi + \sigma^2\Lambda^{-1})^{-1}\,\Phi'(y - \mu),$$
#
# where $\Phi$ holds the eigenfunctions on the days seen, and $\Lambda$ is diagonal with the
# $\lambda_k$. It is a ridge regression again. It *shrinks* each score towards zero, the more so the
# less the data say about it.

# %%
found = fdalab.fpca(curves, components=components, basis_size=38, penalty=penalty)
noise = found.noise_variance  # what the smoother removes, per degree of freedom
seen = day <= days_seen


def predict_scores(centred, noise):
    gram = phi[seen].T @ phi[seen] + np.diag(noise / variances)
    return np.linalg.solve(gram, phi[seen].T @ centred[:, seen].T).T


figure, (panel,) = panels(1, size=(7, 3))
panel.plot(day[seen], y[-1, seen], color="black", lw=0.8, label="seen")
panel.plot(day[~seen], y[-1, ~seen], color="0.75", lw=0.8, label="hidden")
for name, size, style in [("least squares", 0.0, "--"), ("shrunk", noise, "-")]:
    predicted = mean + predict_scores(centred, size) @ phi.T
    error = np.sqrt(np.mean((predicted - y)[:, ~seen] ** 2))
    print(f"{name}: RMS error {error:.1f} °C on the hidden days of all the curves")
    panel.plot(day, predicted[-1], style, label=name)
print(f"the mean curve alone: {np.sqrt(np.mean(centred[:, ~seen] ** 2)):.1f} °C")
panel.set(xlabel=DAY, ylabel=DEGREES)
legend_below(figure)

# %% [markdown]
# Least squares does worse than ignoring the 90 days altogether. Shrinkage turns the same days into
# a useful prediction. It would do better still by shrinking more: the formula takes each day's
# noise to be independent, and weather persists.
#
# ## The library gives the same numbers
#
# We borrowed the noise variance from `fdalab.fpca` above. Its eigenvalues and eigenfunctions are
# ours, and so are its scores for curves with gaps. Left to itself, it also chooses the penalty by
# GCV, and enough components for 95% of the variance.

# %%
assert np.allclose(found.eigenvalues, variances)
assert np.allclose(found.eigenfunctions, phi)
assert np.allclose(found.transform(np.where(seen, y, np.nan)), predict_scores(centred, noise))
print("The eigenvalues, eigenfunctions and scores agree with ours.")
figure = found.plot(xlabel=DAY)

# %% [markdown]
# ## How it fails: components are not causes
#
# It is tempting to name each component and treat it as a mechanism. But an eigenfunction is defined
# only by being the best direction. When two eigenvalues are close, any mixture of their two
# eigenfunctions is about as good, and the sample picks one by chance.
#
# Here the curves are truly a sine plus a cosine. We draw 12 samples of 60 curves, and plot the
# first eigenfunction of each.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
t = np.linspace(0, 1, 50)
true_shapes = np.sqrt(2) * np.array([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])

figure, axes = panels(2, size=(4.5, 3))
for panel, second in zip(axes, [0.2, 0.9], strict=True):
    angles = []
    for _ in range(12):
        sample = rng.normal(0, np.sqrt([1, second]), (60, 2)) @ true_shapes
        leading = fdalab.fpca(rng.normal(sample, 0.2), grid=t, components=2).eigenfunctions[1]
        overlap = np.trapezoid(leading * true_shapes[0], t)
        angles.append(np.degrees(np.arccos(min(abs(overlap), 1))))
        panel.plot(leading * np.sign(overlap), color=COLOURS[0], lw=0.7, label="one sample")
    panel.plot(t, true_shapes[0], color="black", lw=2, label="truth")
    panel.set(title=f"Eigenvalues 1 and {second}", xlabel="position s", ylabel="eigenfunction 1")
    print(f"eigenvalues 1 and {second}: {np.mean(angles):.0f}° from the truth on average")
legend_below(figure)

# %% [markdown]
# On the right, each sample would tell a different story. The *plane* that the two components span
# is estimated well in both panels, so rebuilding and predicting curves still work. Interpret a
# component by itself only when its eigenvalue stands clear of its neighbours.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** FPCA treated our curves as independent, but they come 31 to a station. Split each
# curve into its station's mean and the rest. How many components does each part need for 95% of its
# smooth variance?
#
# <details><summary>Solution</summary>
#
# ```python
# climate = curves.groupby(station).transform("mean")
# for name, part in {"between": climate, "within": curves - climate}.items():
#     split = fdalab.fpca(part, basis_size=38, penalty=penalty)
#     shares = split.variance_share
#     print(f"{name} stations: {len(shares)} components, and the first has {shares[1]:.0%}")
# ```
#
# ```text
# between stations: 2 components, and the first has 92%
# within stations: 11 components, and the first has 29%
# ```
#
# Climates are simple and weather is not. Lesson 7 estimates a covariance surface for each level
# properly, even with two or three curves a subject.
#
# </details>

# %% [markdown]
# **Exercise 2.** Make 200 noiseless curves, each the same narrow peak at a random place. One number
# describes each curve exactly. How many components does FPCA need?
#
# <details><summary>Solution</summary>
#
# ```python
# centre = np.random.default_rng(seed).uniform(0.2, 0.8, (200, 1))
# moved = np.exp(-(((t - centre) / 0.04) ** 2) / 2)
# print(len(fdalab.fpca(moved, grid=t).eigenvalues), "components for 95% of the variance")
# ```
#
# ```text
# 7 components for 95% of the variance
# ```
#
# FPCA can only add shapes. It needs many of them to imitate a shift, so align such curves first, as
# in lesson 1.
#
# </details>

# %% [markdown]
# **Exercise 3.** Instead of the first 90 days, you may see just 12 days, one in each month. Will
# you predict the other days better or worse? Use `found.reconstruct`.
#
# <details><summary>Solution</summary>
#
# ```python
# for name, kept in {"the first days": seen, "one day a month": day % 30 == 15}.items():
#     rebuilt = found.reconstruct(np.where(kept, y, np.nan)).to_numpy()
#     error = np.sqrt(np.mean((rebuilt - y)[:, ~kept] ** 2))
#     print(f"{name}: {kept.sum()} values, RMS error {error:.1f} °C")
# ```
#
# ```text
# the first days: 90 values, RMS error 6.3 °C
# one day a month: 12 values, RMS error 5.3 °C
# ```
#
# Better. Neighbouring points repeat each other, so where a curve is sampled matters more than how
# often. This is why FPCA can work on sparse curves.
#
# </details>

# %% [markdown]
# ## Next
#
# A score is a *random effect*: a quantity of one curve, drawn from a distribution that all share,
# and predicted by shrinkage. [Lesson 4](04_mixed_models.ipynb) builds a model on that idea.
