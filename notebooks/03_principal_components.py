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
# **Functional principal component analysis** (FPCA) finds those ways.
#
# In this lesson you will
#
# - read a covariance surface, and take it apart into eigenfunctions;
# - describe each curve by a few scores, with the Karhunen-Loève expansion;
# - predict the missing part of a curve, which is your first random effect.
#
# **Before you start.** You need the smoother matrix of [lesson 2](02_smoothing.ipynb), and to know
# what an eigenvector is. The [glossary](glossary.md) and the [table of notation](notation.md) cover
# the whole course.
#
# **Data.** Data source: Environment and Climate Change Canada. Without the files, the lesson says
# so and runs on a simulated stand-in. Remarks that begin "In the real data" then do not apply.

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
print(f"{len(y)} complete curves from {len(set(station))} stations")

# %% [markdown]
# Let $y_i(s)$ be curve $i$ on day $s$, and let $\mu(s)$ be the mean of all the curves. FPCA is
# about how curves *differ*, so we begin by subtracting the mean.

# %%
mean = y.mean(axis=0)
centred = y - mean

# %%
# Alt text: Left, four yearly temperature curves, which all rise to a summer peak. Right, the same
# less the mean curve: each stays in its own range for months, under day-to-day jitter.
DAY, DEGREES = "day of the year", "temperature (°C)"
figure, (left, right) = panels(2, size=(4.2, 2.6))
left.plot(day, y[::300].T, lw=0.5)
left.set(title="Four of the curves", xlabel=DAY, ylabel=DEGREES)
right.plot(day, centred[::300].T, lw=0.5)
right.set(title="The same, less the mean curve", xlabel=DAY, ylabel="difference (°C)")
figure.suptitle(source)
plt.show()

# %% [markdown]
# On the left, the seasons dominate. On the right they are mostly gone, and two things remain: slow
# departures that last for months, and the quick jitter of passing weather. We are after the slow
# ones.
#
# ## The covariance surface
#
# A variance says how much a number varies. For a curve we need the covariance of its values at
# every pair of positions $s$ and $s'$. That is the **covariance surface**, or *covariance
# function*:
#
# $$
# C(s, s') = \operatorname{cov}\{y_i(s), y_i(s')\}.
# $$
#
# On the grid it is a matrix, and its raw estimate is the average product of the centred curves. To
# remove the jitter we smooth each curve with a smoother matrix $S$, which turns $C$ into
# $SCS^\top$. The penalty here is a common shortcut to lesson 2's, called a *P-spline*: it charges
# for the squared second differences of the weights $c_k$, in place of the second derivative.

# %%
raw = centred.T @ centred / len(y)

basis = BSpline(1 + 364 / 35 * np.arange(-3, 39), np.eye(38), 3)(day)  # 38 cubic B-splines
differences = np.diff(np.eye(38), 2, axis=0)
roughness = differences.T @ differences
smoother = basis @ np.linalg.solve(basis.T @ basis + penalty * roughness, basis.T)
covariance = smoother @ raw @ smoother.T

# %%
# Alt text: The raw and the smoothed covariance surfaces as images. Both are brightest in the four
# corners, which pair winter days. Only the raw one has a thin ridge on its diagonal.
figure, axes = panels(2, size=(3.5, 2.5))
for panel, title, surface in zip(axes, ["Raw", "Smoothed"], [raw, covariance], strict=True):
    image = panel.imshow(surface, origin="lower", extent=(1, 365, 1, 365), vmin=0, vmax=raw.max())
    panel.set(title=title, xlabel=DAY, ylabel=DAY)
figure.colorbar(image, label="covariance (°C²)")
plt.show()

# %% [markdown]
# The diagonal of a surface holds the variances. The thin ridge there, on the left, is passing
# weather, which links a day to its close neighbours only. Smoothing has flattened it. The four
# bright corners say that curves differ most in winter, and that a place with a cold January also
# has a cold December.
#
# ## Eigenfunctions
#
# Which single shape $\phi_1(s)$, scaled up or down for each curve, fits the centred curves best? It
# is the leading **eigenfunction** of the covariance surface. The next best shape, at right angles
# to the first, is $\phi_2$, and so on. Each has an **eigenvalue** $\nu_k$, with
# $\nu_1 \ge \nu_2 \ge \dots$, and solves
#
# $$
# \int C(s, s')\,\phi_k(s')\,ds' = \nu_k\,\phi_k(s). \tag{1}
# $$
#
# They are *orthonormal*: $\int \phi_k(s)\,\phi_l(s)\,ds$ is 1 if $k = l$, and 0 otherwise.
#
# <details><summary>Derivation: why the best shape is an eigenfunction</summary>
#
# Take a shape $\phi$ with $\int \phi^2 = 1$. To keep the lines short, let $y$ be a curve whose mean
# has been subtracted.
#
# **Step 1: find the best amount $\xi$ of the shape.** The squared error is
#
# $$
# \int (y - \xi\phi)^2 = \int y^2 - 2\xi \int y\phi + \xi^2.
# $$
#
# It is least at $\xi = \int y\phi$, where it equals $\int y^2 - \xi^2$.
#
# **Step 2: average over the curves.** The first term does not depend on the shape. So the best
# shape is the one with the largest
#
# $$
# \operatorname{E}\xi^2 = \iint \phi(s)\,C(s, s')\,\phi(s')\,ds\,ds'.
# $$
#
# **Step 3: maximise that, keeping $\int \phi^2 = 1$.** Subtract a Lagrange multiplier $\nu$ times
# $\int \phi^2$, and set the derivative with respect to each value $\phi(s)$ to zero. The result is
# equation (1).
#
# **Step 4: choose among the solutions.** Putting (1) into step 2 gives
# $\operatorname{E}\xi^2 = \nu$. So the best shape is the eigenfunction with the largest eigenvalue.
#
# </details>
#
# On a grid, an integral is a weighted sum: $\int f(s)\,ds \approx \sum_m \Delta_m f(s_m)$, where
# $\Delta_m$ is the length of the stretch that point $m$ stands for. So (1) is the eigenproblem of a
# matrix. To keep that matrix symmetric, we multiply its rows and its columns by $\sqrt{\Delta_m}$,
# and divide the eigenvectors by $\sqrt{\Delta_m}$ afterwards. These weights keep the answer from
# depending on how finely the curves were sampled.

# %%
weights = np.r_[0.5, np.ones(363), 0.5]  # the trapezoid rule, for steps of one day
root = np.sqrt(weights)
values, vectors = np.linalg.eigh(root[:, None] * covariance * root)
values, vectors = values[::-1], vectors[:, ::-1]  # largest first
shapes = vectors / root[:, None]  # one column an eigenfunction

for shape in shapes.T:  # A sign is arbitrary, so make each one's largest swing positive.
    shape *= np.sign(shape[np.abs(shape).argmax()])

share = values / values.sum()
print("shares of the smooth variance:", *(f"{part:.1%}" for part in share[:5]))
print(f"the first three together: {share[:3].sum():.0%}")

# %% tags=["gallery"]
# Alt text: The mean curve with each of the first three components added and subtracted. The first
# moves the whole curve up or down, most of all in winter. The second and third change it much less.
figure, axes = panels(3)
for k, panel in enumerate(axes):
    step = 2 * np.sqrt(values[k]) * shapes[:, k]
    panel.plot(day, smoother @ mean, color="black", lw=1, label="mean")
    panel.plot(day, smoother @ mean + step, color=COLOURS[1], label="plus 2 sd of the component")
    panel.plot(day, smoother @ mean - step, "--", color=COLOURS[0], label="minus 2 sd")
    panel.set(title=f"Component {k + 1}: {share[k]:.0%}", xlabel=DAY, ylabel=DEGREES)
legend_below(figure)

# %% [markdown]
# Each panel adds one eigenfunction to the mean, and subtracts it, by two standard deviations (sd).
# The first component is *how warm*, above all in winter, and it carries most of the variance.
#
# In the real data, the second is *how even*: mild winters with cool summers, against hard winters
# with hot summers. The third tilts the year, warming one end and cooling the other.
#
# ## Scores, and the Karhunen-Loève expansion
#
# The amount of eigenfunction $k$ in curve $i$ is called its **score**, $\xi_{ik}$. It is their
# overlap:
#
# $$
# \xi_{ik} = \int \{y_i(s) - \mu(s)\}\,\phi_k(s)\,ds.
# $$
#
# Every curve is then the mean plus its own amounts of the shapes:
#
# $$
# y_i(s) = \mu(s) + \sum_k \xi_{ik}\,\phi_k(s). \tag{2}
# $$
#
# This is the **Karhunen-Loève expansion**. It is a basis expansion like that of lesson 2, with two
# extra properties. The scores are uncorrelated, with variances $\nu_k$ (exercise 3.4). And if we
# stop after $K$ terms, no other $K$ shapes leave a smaller mean squared error.

# %%
scores = (centred * weights) @ shapes  # one row a curve, one column a component
phi, variances = shapes[:, :components], values[:components]
rebuilt = mean + scores[:, :components] @ phi.T
print(f"RMS error from the mean alone: {np.sqrt(np.mean(centred**2)):.1f} °C")
print(f"and with {components} scores a curve: {np.sqrt(np.mean((y - rebuilt) ** 2)):.1f} °C")

# %%
# Alt text: Left, the first two scores of every curve, with the stations' means and the names of the
# most extreme. Right, one jagged curve, and the smooth curve rebuilt from its scores running
# through it.
figure, (left, right) = panels(2, size=(4.5, 3))
places = pd.DataFrame(scores[:, :2]).groupby(station).mean()
left.plot(scores[:, 0], scores[:, 1], ".", color="0.75", ms=2, label="one year")
left.plot(places[0], places[1], "o", ms=4, label="a station's mean")
extremes = [*places.idxmin(), *places.idxmax()]
for name, offset in zip(extremes, [(0, -45), (0, -25), (15, -70), (-10, 25)], strict=True):
    style = {"textcoords": "offset points", "ha": "center", "arrowprops": {"arrowstyle": "-"}}
    left.annotate(name.title(), places.loc[name], offset, **style)
left.set(xlabel="score 1", ylabel="score 2")
left.margins(0.2)
right.plot(day, y[-1], color="0.75", lw=0.7)
right.plot(day, rebuilt[-1], color=COLOURS[1], label="rebuilt")
right.set(title=f"One curve from {components} scores", xlabel=DAY, ylabel=DEGREES)
legend_below(figure)

# %% [markdown]
# On the left, two scores put each curve on a map, with the cold places on the left.
# In the real data, that map has rediscovered geography: the Arctic is far to the left, the Pacific
# coast is at the top right, and the prairie is at the bottom.
#
# On the right, a few scores give the year's broad course and none of its spells. So the leading
# scores describe a *climate*, and what they leave out is mostly weather.
#
# ## Scores as predictions
#
# Suppose that we have seen only the first 90 days of a curve. We cannot integrate over days that we
# lack. We could regress the days that we have on the eigenfunctions. But over one winter those look
# much alike, and least squares will use huge scores that nearly cancel.
#
# We know more than least squares does: score $k$ has mean zero and variance $\nu_k$. Let $y$ and
# $\mu$ now hold only the days seen, and let $\Phi$ hold the $K$ eigenfunctions on those days, one a
# column. Suppose that what the components leave out is white noise of variance $\sigma^2$, and that
# everything is normal. The expected scores, given the data, are then
#
# $$
# \hat\xi = \Big\{\Phi^\top\Phi + \operatorname{diag}\Big(\frac{\sigma^2}{\nu_k}\Big)\Big\}^{-1}
# \Phi^\top(y - \mu). \tag{3}
# $$
#
# Without the diagonal matrix this is least squares. With it, each score is pulled towards zero, the
# more so the less the data say about it. That is **shrinkage**.
#
# <details><summary>Derivation: the expected scores</summary>
#
# **Step 1: the data, given the scores.** By (2), $y - \mu$ is $\Phi\xi$ plus white noise. Apart
# from a constant, minus twice its log density is $\lVert y - \mu - \Phi\xi\rVert^2/\sigma^2$.
#
# **Step 2: the scores by themselves.** They are independent and normal, so minus twice their log
# density is $\sum_k \xi_k^2/\nu_k$, again apart from a constant.
#
# **Step 3: the scores, given the data.** By Bayes' rule the two densities multiply, so these two
# terms add. Multiplied by $\sigma^2$, their sum is
#
# $$
# \lVert y - \mu - \Phi\xi\rVert^2 + \sum_k \frac{\sigma^2}{\nu_k}\,\xi_k^2.
# $$
#
# **Step 4: find the mean.** The sum is quadratic in $\xi$, so the distribution is normal, and its
# mean is where the sum is least. This is lesson 2's penalised least squares, with $\Phi$ for $B$
# and the diagonal matrix for $\lambda P$. Its solution is (3).
#
# </details>
#
# We borrow an estimate of $\sigma^2$ from the library's `fpca`, which takes it from the part of the
# curves that the smoother removes.

# %%
found = fdalab.fpca(curves, components=components, basis_size=38, penalty=penalty)
seen = day <= days_seen


def predict_scores(noise):
    """Equation (3) for every curve, where `noise` is sigma^2."""
    matrix = phi[seen].T @ phi[seen] + np.diag(noise / variances)
    return np.linalg.solve(matrix, phi[seen].T @ centred[:, seen].T).T


predictions = {
    "mean curve": np.tile(mean, (len(y), 1)),
    "least squares": mean + predict_scores(0.0) @ phi.T,
    "shrunk": mean + predict_scores(found.noise_variance) @ phi.T,
}
for name, predicted in predictions.items():
    error = np.sqrt(np.mean((predicted - y)[:, ~seen] ** 2))
    print(f"{name}: RMS error {error:.1f} °C on the hidden days of all the curves")

# %%
# Alt text: One curve, seen for its first days and hidden afterwards, with two predictions. They
# agree on the days seen and part company on the hidden days.
figure, (panel,) = panels(1, size=(7, 2.8))
panel.plot(day[seen], y[-1, seen], color="black", lw=0.8, label="seen")
panel.plot(day[~seen], y[-1, ~seen], color="0.75", lw=0.8, label="hidden")
panel.plot(day, predictions["least squares"][-1], "--", label="least squares")
panel.plot(day, predictions["shrunk"][-1], label="shrunk")
panel.set(xlabel=DAY, ylabel=DEGREES)
legend_below(figure)

# %% [markdown]
# The two predictions fit the days seen about equally well, and part company afterwards. Over all
# the curves, shrinkage has the smaller error. In the real data, least squares does even worse than
# the mean curve, which ignores the 90 days altogether.
#
# Equation (3) still trusts the data too much. It takes each day's noise to be independent, and
# weather persists.
#
# ## The library gives the same numbers
#
# The eigenvalues and eigenfunctions of `fdalab.fpca` are ours, and so are its scores for curves
# with gaps, which are marked by `nan`. Left to itself, it also chooses the penalty by GCV, and
# enough components for 95% of the smooth variance.

# %%
assert np.allclose(found.eigenvalues, variances)
assert np.allclose(found.eigenfunctions, phi)

with_gaps = np.where(seen, y, np.nan)
assert np.allclose(found.transform(with_gaps), predict_scores(found.noise_variance))
print("The eigenvalues, eigenfunctions and scores agree with ours.")

# %%
# Alt text: The library's plot of the mean curve and the eigenfunctions. The first eigenfunction is
# positive all year, and the others change sign.
figure = found.plot(xlabel=DAY)

# %% [markdown]
# Here the eigenfunctions are drawn by themselves. The first is positive all year, so its score
# raises or lowers the whole curve. The others must change sign to be at right angles to it, so each
# sets some months against others.
#
# ## How it fails: components are not causes
#
# It is tempting to name each component and treat it as a mechanism. But an eigenfunction is defined
# only by being the best direction. When two eigenvalues are close, any mixture of their two
# eigenfunctions is about as good, and the sample picks one by chance.
#
# In this simulation the curves are truly a sine plus a cosine, with random scores. The sine's
# eigenvalue is 1, and the cosine's is 0.2 or 0.9. We draw 12 samples of 60 curves, and measure the
# angle between each sample's first eigenfunction and the sine: 0° is perfect, and 90° is unrelated.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
grid = np.linspace(0, 1, 50)
true_shapes = np.sqrt(2) * np.array([np.sin(2 * np.pi * grid), np.cos(2 * np.pi * grid)])

leading = {0.2: [], 0.9: []}
for second, estimates in leading.items():
    angles = []
    for _ in range(12):
        sample = rng.normal(0, np.sqrt([1, second]), (60, 2)) @ true_shapes
        estimate = fdalab.fpca(rng.normal(sample, 0.2), grid=grid, components=2).eigenfunctions[1]
        overlap = np.trapezoid(estimate * true_shapes[0], grid)
        angles.append(np.degrees(np.arccos(min(abs(overlap), 1))))
        estimates.append(estimate * np.sign(overlap))
    print(f"eigenvalues 1 and {second}: {np.mean(angles):.0f}° from the truth on average")

# %%
# Alt text: The first eigenfunction of 12 samples, over the true sine. With well separated
# eigenvalues they hug it. With close eigenvalues they are shifted far to either side.
figure, axes = panels(2, size=(4, 2.5))
for panel, (second, estimates) in zip(axes, leading.items(), strict=True):
    panel.plot(grid, np.transpose(estimates), color=COLOURS[0], lw=0.6)[0].set_label("one sample")
    panel.plot(grid, true_shapes[0], color="black", lw=2, label="truth")
    panel.set(title=f"Eigenvalues 1 and {second}", xlabel="position s", ylabel="eigenfunction 1")
legend_below(figure)

# %% [markdown]
# On the left, every sample finds the sine. On the right, each would tell a different story. Yet
# every estimate there is still a mixture of the sine and the cosine, so the first two components
# *together* are right, and rebuilding or predicting curves still works. Interpret a component by
# itself only when its eigenvalue stands clear of its neighbours.
#
# ## Summary
#
# - The covariance surface says how curves vary. Its eigenfunctions are the shapes in which they
#   vary most.
# - The Karhunen-Loève expansion turns each curve into a few uncorrelated scores.
# - When a curve is noisy or incomplete, predict its scores by shrinking them towards zero.
# - Eigenfunctions with close eigenvalues cannot be told apart.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 3.1.** FPCA treated our curves as independent, but they come about 31 to a station.
# Split each row of `curves` into its station's mean and the rest. How many components does
# `fdalab.fpca` need for each part? Keep `basis_size=38` and our `penalty`, and look at
# `variance_share`.
#
# <details><summary>Solution</summary>
#
# ```python
# climate = curves.groupby(station).transform("mean")
# for name, part in {"between": climate, "within": curves - climate}.items():
#     shares = fdalab.fpca(part, basis_size=38, penalty=penalty).variance_share
#     print(f"{name} stations: {len(shares)} components, and the first has {shares[1]:.0%}")
# ```
#
# ```text
# between stations: 2 components, and the first has 92%
# within stations: 11 components, and the first has 29%
# ```
#
# Climates are simple, and weather is not. This split is the idea of *multilevel FPCA*. Lesson 7
# estimates a covariance surface for each level properly, even with two or three curves a subject.
#
# </details>

# %% [markdown]
# **Exercise 3.2.** Make 200 noiseless curves on `grid`, each the same narrow peak at a random
# place. One number describes each curve exactly. How many components does FPCA need, and why?
#
# <details><summary>Solution</summary>
#
# ```python
# place = np.random.default_rng(seed).uniform(0.2, 0.8, (200, 1))
# moved = np.exp(-(((grid - place) / 0.04) ** 2) / 2)
# print(len(fdalab.fpca(moved, grid=grid).eigenvalues), "components for 95% of the variance")
# ```
#
# ```text
# 7 components for 95% of the variance
# ```
#
# FPCA can only add shapes, and it needs many of them to imitate a shift. So register such curves
# first, as in lesson 1.
#
# </details>

# %% [markdown]
# **Exercise 3.3.** Instead of the first 90 days, you may see just 12 days, one in each month. Will
# you predict the other days better or worse? Guess first. Then set the hidden values of `y` to
# `np.nan`, and pass it to `found.reconstruct`.
#
# <details><summary>Solution</summary>
#
# ```python
# for name, kept in {"the first days": seen, "one day a month": day % 30 == 15}.items():
#     predicted = found.reconstruct(np.where(kept, y, np.nan)).to_numpy()
#     error = np.sqrt(np.mean((predicted - y)[:, ~kept] ** 2))
#     print(f"{name}: {kept.sum()} values, RMS error {error:.1f} °C")
# ```
#
# ```text
# the first days: 90 values, RMS error 6.3 °C
# one day a month: 12 values, RMS error 5.3 °C
# ```
#
# Better. Neighbouring points repeat each other, so where a curve is sampled matters more than how
# often. This is why FPCA can work on *sparse* curves, which have only a few points each.
#
# </details>

# %% [markdown]
# **Exercise 3.4 (derivation).** Use equation (1) to prove that the scores $\xi_{ik}$ and $\xi_{il}$
# are uncorrelated if $k \ne l$, and that $\xi_{ik}$ has the variance $\nu_k$. Check it on the
# scores of the smoothed curves, `centred @ smoother.T`, whose covariance we took apart.
#
# <details><summary>Solution</summary>
#
# **Step 1.** Scores have mean zero, so their covariance is their expected product. Write each as
# its integral, and take the expectation inside:
#
# $$
# \operatorname{E}(\xi_{ik}\,\xi_{il}) = \iint \phi_k(s)\,C(s, s')\,\phi_l(s')\,ds'\,ds.
# $$
#
# **Step 2.** By (1), the integral over $s'$ is $\nu_l\,\phi_l(s)$. That leaves
# $\nu_l \int \phi_k(s)\,\phi_l(s)\,ds$.
#
# **Step 3.** The eigenfunctions are orthonormal, so this is $\nu_k$ if $k = l$, and zero otherwise.
#
# ```python
# smooth_scores = (centred @ smoother.T * weights) @ phi
# print(np.allclose(smooth_scores.T @ smooth_scores / len(y), np.diag(variances), atol=1e-6))
# ```
#
# ```text
# True
# ```
#
# </details>

# %% [markdown]
# **Exercise 3.5 (derivation).** Suppose that a whole curve is seen, on a grid with steps of one, so
# that $\Phi^\top\Phi = I$. Show that (3) multiplies the least squares estimate of score $k$ by a
# factor $\kappa_k$ between 0 and 1. Which components are shrunk most?
#
# <details><summary>Solution</summary>
#
# With $\Phi^\top\Phi = I$, least squares gives $\Phi^\top(y - \mu)$. The matrix to invert in (3) is
# diagonal, with entries $1 + \sigma^2/\nu_k$. So score $k$ is multiplied by
#
# $$
# \kappa_k = \frac{\nu_k}{\nu_k + \sigma^2}.
# $$
#
# The least squares score has the variance $\nu_k + \sigma^2$, so $\kappa_k$ is the share of its
# variance that is signal. The late components, whose eigenvalues are small, are shrunk most. You
# will meet this factor again in lesson 4.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Ramsay, J. O. and Silverman, B. W. (2005). *Functional Data Analysis*, 2nd edition. Springer.
#   Its chapters on principal components also use Canadian temperatures.
# - Yao, F., Müller, H.-G. and Wang, J.-L. (2005). Functional data analysis for sparse longitudinal
#   data. *Journal of the American Statistical Association* 100, 577-590. Scores as conditional
#   expectations, known as PACE.
# - Xiao, L., Zipunnikov, V., Ruppert, D. and Crainiceanu, C. (2016). Fast covariance estimation for
#   high-dimensional functional data. *Statistics and Computing* 26, 409-421. FACE, the way in which
#   `fpca` smooths a covariance.
# - Di, C., Crainiceanu, C. M., Caffo, B. S. and Punjabi, N. M. (2009). Multilevel functional
#   principal component analysis. *Annals of Applied Statistics* 3, 458-488. FPCA for several curves
#   a subject.
#
# ## Next
#
# A score is a *random effect*: a quantity that belongs to one curve, is drawn from a distribution
# that all share, and is predicted by shrinkage. [Lesson 4](04_mixed_models.ipynb) builds a model on
# that idea.
