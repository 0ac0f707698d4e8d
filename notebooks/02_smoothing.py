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
# # 2. Bases, penalties and kernels
#
# **Which day of the year is normally the warmest?**
#
# We have about thirty years of daily temperatures from a weather station on the Canadian prairie.
# The average for each calendar day still jumps up and down, and nobody believes that the climate
# does. We want the smooth curve underneath.
#
# In this lesson you will
#
# - build a penalised spline and a local linear smoother, the two used throughout fdalab;
# - see that each is only a matrix, with one knob;
# - let the data set the knob, and see when they set it wrongly.
#
# Data source: Environment and Climate Change Canada.

# %% tags=["parameters"]
station_number = 36  # from 0 to 37
knots = 50
bandwidth = 25.0  # days
seed = 1

# %%
import numpy as np
from scipy.interpolate import BSpline

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

weather, source = real_or_simulated("canadian_weather")
station = weather["station"].unique()[station_number]
years = weather[weather["station"] == station].filter(regex="^temperature_").dropna().to_numpy()
day, y = np.arange(1.0, 366), years.mean(axis=0)
print(f"{station}: {len(years)} complete years; the raw mean peaks on day {y.argmax() + 1}")

LABELS = {"xlabel": "day of the year", "ylabel": "temperature (°C)"}
figure, (panel,) = panels(1, size=(7, 3))
panel.plot(day, years[0], color="0.75", lw=0.7, label="one year")
panel.plot(day, y, lw=1, label=f"mean of {len(years)} years")
panel.set(title=f"{station.title()} ({source})", **LABELS)
legend_below(figure)

# %% [markdown]
# ## A curve as a regression
#
# Write the unknown curve as a weighted sum of known ones, called a *basis*:
#
# $$f(s) = \sum_k c_k B_k(s).$$
#
# Finding the weights $c_k$ is then a regression of $y$ on the columns $B_k$. Cubic *B-splines* are
# a good basis. Each is a small hill made of cubic pieces that join smoothly at the *knots*, and is
# zero elsewhere. So a hot week in July cannot bend the fit in January, as it would with a
# polynomial.


# %%
def splines(count):
    """All the cubic B-splines on `count` evenly spaced knots, as one function of the day."""
    places = 1 + 364 / (count - 1) * np.arange(-3, count + 3)
    return BSpline(places, np.eye(count + 2), 3)


figure, axes = panels(3)
axes[0].plot(day, splines(6)(day))
axes[0].set(title="The basis on 6 knots", xlabel="day of the year", ylabel="$B_k$")
for panel, count in zip(axes[1:], [2, knots], strict=True):
    basis = splines(count)(day)  # (day, function)
    panel.plot(day, y, ".", color="0.7", ms=2, label="daily mean")
    panel.plot(day, basis @ np.linalg.lstsq(basis, y)[0], label="least squares")
    panel.set(title=f"{count} knots", **LABELS)
legend_below(figure)

# %% [markdown]
# Too few knots cannot follow the seasons, which is *bias*. Too many follow the noise, which is
# *variance*.
#
# ## A penalty instead of a count
#
# We could hunt for the right number of knots. It is easier to take plenty, and charge for wiggles:
#
# $$\text{minimise}\quad \sum_s \{y(s) - f(s)\}^2 + \lambda \int f''(s)^2\,ds.$$
#
# The integral is $c'Pc$, where $P_{kl} = \int B_k'' B_l''$. This is ridge regression, and the
# fitted values are
#
# $$\hat f = S y, \qquad S = B\,(B'B + \lambda P)^{-1}B'.$$
#
# In a regression, the trace of the matrix that gives the fitted values is the number of
# coefficients. So the trace of $S$ is called the *effective degrees of freedom* (df). It falls from
# the size of the basis at $\lambda = 0$ to 2, a straight line, as $\lambda$ grows.

# %%
basis = splines(knots)(day)
fine = np.arange(1.05, 365, 0.1)
curvature = splines(knots)(fine, nu=2)
roughness = 0.1 * curvature.T @ curvature  # P


def spline_matrix(penalty):
    return basis @ np.linalg.solve(basis.T @ basis + penalty * roughness, basis.T)


figure, axes = panels(3)
for panel, penalty in zip(axes, [1e1, 1e5, 1e8], strict=True):
    smoother = spline_matrix(penalty)
    panel.plot(day, y, ".", color="0.7", ms=2, label="daily mean")
    panel.plot(day, smoother @ y, label="penalised spline")
    panel.set(title=f"λ = {penalty:.0e}: {np.trace(smoother):.1f} df", **LABELS)
legend_below(figure)

# %% [markdown]
# ## Letting the data choose
#
# A good $\lambda$ predicts points that the fit has not seen. Leave out one day, predict it from the
# rest, and repeat. For a linear smoother this needs no refitting: the left-out error is the
# residual divided by $1 - S_{ss}$. Replacing each $S_{ss}$ by their average gives *generalised
# cross-validation*:
#
# $$\text{GCV}(\lambda) = \frac{\text{mean squared residual}}{(1 - \text{df}/n)^2}.$$

# %%
penalties = np.geomspace(1e-2, 1e7, 91)
matrices = np.array([spline_matrix(penalty) for penalty in penalties])  # (penalty, day, day)
df = np.trace(matrices, axis1=1, axis2=2)


def gcv(curve):
    return np.mean((curve - matrices @ curve) ** 2, axis=1) / (1 - df / len(curve)) ** 2


chosen = gcv(y).argmin()
by_gcv = matrices[chosen] @ y
print(f"GCV chooses {df[chosen]:.0f} df, and the warmest day is {by_gcv.argmax() + 1}")

figure, (left, right) = panels(2, size=(4.5, 3))
left.semilogy(df, gcv(y))
left.plot(df[chosen], gcv(y)[chosen], "o", label="lowest score")
left.set(xlabel="degrees of freedom", ylabel="GCV (°C²)")
right.plot(day, y, ".", color="0.7", ms=2, label="daily mean")
right.plot(day, by_gcv, label="spline by GCV")
right.set(**LABELS)
legend_below(figure)

# %% [markdown]
# Look at January: that is too wiggly for a climate. Keep the doubt in mind: we will come back to
# it.
#
# ## Kernels: a small regression around each day
#
# Here is a second idea, with no basis at all. To estimate $f$ on one day, fit a straight line to
# the days near it, and read off the line's height. The weights $K(u) = 1 - u^2$, the Epanechnikov
# *kernel*, fall to zero at a distance $h$, the *bandwidth*. This is the *local linear* smoother.
#
# Each fit is weighted least squares, so its height is a weighted sum of $y$. Stack those weights,
# and we again have a matrix $S$.


# %%
def local_matrix(h, degree=1):
    rows = []
    for target in day:
        weights = np.maximum(1 - ((day - target) / h) ** 2, 0)
        x = np.vander(day - target, degree + 1, increasing=True)
        rows.append(np.linalg.solve(x.T * weights @ x, x.T * weights)[0])  # the intercept
    return np.array(rows)


local = local_matrix(bandwidth)
alike = matrices[np.abs(df - np.trace(local)).argmin()]
print(f"a bandwidth of {bandwidth:.0f} days has {np.trace(local):.1f} df")
print(f"a spline with as many is at most {np.abs((local - alike) @ y).max():.1f} °C away")

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(day, y, ".", color="0.7", ms=2)
left.plot(day, local @ y, label="local linear")
left.plot(day, alike @ y, "--", label="spline with the same df")
left.set(title="The fits", **LABELS)
right.plot(day, local[[0, 120, 250]].T, color=COLOURS[0])
right.plot(day, alike[[0, 120, 250]].T, "--", color=COLOURS[1])
right.set(title="Rows 1, 121 and 251 of S", xlabel="day of the year", ylabel="weight")
legend_below(figure)

# %% [markdown]
# The two methods start far apart and end up doing the same thing: averaging the neighbours, with
# lopsided weights at the edge. *How much* you smooth matters far more than *how*.
#
# Remember that smoothing is $Sy$. If $y$ has covariance $C$, the smooth has covariance $SCS'$, and
# anything that is a sum over subjects can be smoothed one subject at a time. Lessons 5 and 7 build
# their bands and tests on that.
#
# ## The library gives the same numbers
#
# The formula `temperature ~ 1` asks for the mean curve alone. `fui` smooths it with a penalised
# spline and GCV. The first step of `fmem` is the local linear smoother.

# %%
data = {"temperature": years}
spline_fit = fdalab.fui("temperature ~ 1", data, knots=knots, seed=seed)
assert np.allclose(spline_fit.coef["Intercept"], by_gcv, atol=0.05)  # its search for λ is finer

widths = dict.fromkeys(["initial", "visit", "refined", "curves"], bandwidth)
kernel_fit = fdalab.fmem("temperature ~ 1", data, bandwidths=widths, seed=seed)
assert np.allclose(kernel_fit.initial_coef["Intercept"], local @ y)
print("Both smoothers agree with ours.")

# %% [markdown]
# ## How it fails: noise that is itself smooth
#
# GCV assumes that the errors on different days are independent. Weather is not like that: a cold
# spell lasts a week. A left-out day can then be predicted from its neighbours' *noise*, and GCV
# rewards the curve that follows the noise.
#
# We can check this where we know the truth. Add noise of the same size to a cosine, once
# independent and once persistent.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
truth = -15 * np.cos(2 * np.pi * (day - 15) / 365)
lags = np.abs(day - day[:, None])

figure, axes = panels(2, size=(4.5, 3))
for panel, correlation in zip(axes, [0.0, 0.75], strict=True):
    noisy = truth + np.linalg.cholesky(correlation**lags) @ rng.normal(size=365)
    errors = np.sqrt(np.mean((matrices @ noisy - truth) ** 2, axis=1))
    pick, best = gcv(noisy).argmin(), errors.argmin()
    print(
        f"correlation {correlation:.2f}: GCV takes {df[pick]:.0f} df (error {errors[pick]:.2f}); "
        f"the best is {df[best]:.0f} df (error {errors[best]:.2f})"
    )
    panel.plot(day, noisy - truth, ".", color="0.7", ms=2, label="noise")
    panel.plot(day, matrices[pick] @ noisy - truth, label="error of the spline by GCV")
    panel.set(title=f"Day-to-day correlation {correlation}", xlabel="day", ylabel="°C")
legend_below(figure)

# %% [markdown]
# One curve cannot tell a smooth signal from smooth noise. But we have many curves, and different
# *years* are nearly independent. So leave out a whole year, and predict it from the smoothed mean
# of the others.

# %%
others = (years.sum(axis=0) - years) / (len(years) - 1)  # row i leaves out year i
held_out = np.array([np.mean((years - others @ smoother.T) ** 2) for smoother in matrices])
wiser = held_out.argmin()
by_years = matrices[wiser] @ y
print(f"leaving out years chooses {df[wiser]:.0f} df; the warmest day is {by_years.argmax() + 1}")

figure, (left, right) = panels(2, size=(4.5, 3))
left.plot(df[df > 6], held_out[df > 6])
left.plot(df[wiser], held_out[wiser], "o", color=COLOURS[1])
left.set(xlabel="degrees of freedom", ylabel="error on a left-out year (°C²)")
summer = slice(150, 260)
right.plot(day[summer], y[summer], ".", color="0.7", label="daily mean")
right.plot(day[summer], by_gcv[summer], label="leaving out days (GCV)")
right.plot(day[summer], by_years[summer], "--", label="leaving out years")
right.set(**LABELS)
legend_below(figure)

# %% [markdown]
# The two rules disagree about our question. GCV, with 50 df, follows a bump in the noise to day
# 216, which is 4 August. Leaving out years keeps 10 df, and puts the warmest day at 205, which is
# 24 July.
#
# The rule is general: **cross-validate over the units that are independent**. `fmem` chooses its
# bandwidths by leaving out subjects. `fui` uses GCV, so its estimates are often rougher than they
# need be. Its bands come from the differences between subjects, and allow for that.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** How sure is the warmest day? Resample the years with replacement 500 times, smooth
# each mean with both penalties, and compare the ranges that hold 90% of the peaks.
#
# <details><summary>Solution</summary>
#
# ```python
# draws = np.random.default_rng(seed).integers(len(years), size=(500, len(years)))
# means = years[draws].mean(axis=1)
# for name, k in {"GCV": chosen, "leaving out years": wiser}.items():
#     low, high = np.quantile((means @ matrices[k].T).argmax(axis=1) + 1, [0.05, 0.95])
#     print(f"{name}: day {low:.0f} to day {high:.0f}")
# ```
#
# ```text
# GCV: day 192 to day 222
# leaving out years: day 201 to day 209
# ```
#
# The smoother curve has the steadier peak. A bootstrap measures only variance, though. It cannot
# see how far the smoothing itself has moved the peak.
#
# </details>

# %% [markdown]
# **Exercise 2.** Why fit a local *line*, and not just a local average? Apply both, with
# `local_matrix(bandwidth, degree)`, to the noiseless curve $f(s) = s$.
#
# <details><summary>Solution</summary>
#
# ```python
# for degree in [0, 1]:
#     bias = np.abs(local_matrix(bandwidth, degree) @ day - day)
#     print(f"degree {degree}: bias {bias[0]:.2f} on day 1, and {bias[180]:.2f} on day 181")
# ```
#
# ```text
# degree 0: bias 9.09 on day 1, and 0.00 on day 181
# degree 1: bias 0.00 on day 1, and 0.00 on day 181
# ```
#
# At an edge all the neighbours are on one side, so their average is pulled along the slope. A local
# line follows any straight line exactly.
#
# </details>

# %% [markdown]
# **Exercise 3.** The year is a circle, but our splines do not know that 31 December touches 1
# January. Measure the jump there. Then remove it with `fui`'s option `period`.
#
# <details><summary>Solution</summary>
#
# ```python
# joined = fdalab.fui("temperature ~ 1", data, knots=knots, period=365, seed=seed)
# for name, fit in {"open": spline_fit, "periodic": joined}.items():
#     curve = fit.coef["Intercept"].to_numpy()
#     print(f"{name}: {curve[0] - curve[-1]:+.2f} °C from day 365 to day 1")
# ```
#
# ```text
# open: +2.12 °C from day 365 to day 1
# periodic: -0.33 °C from day 365 to day 1
# ```
#
# With a period, the step at New Year is an ordinary day's change. Use it for times of day too, as
# lesson 6 does.
#
# </details>

# %% [markdown]
# ## Next
#
# We chose the B-splines before seeing the data. In [lesson 3](03_principal_components.ipynb) the
# curves choose their own basis.
