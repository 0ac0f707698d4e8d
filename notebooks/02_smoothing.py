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
# does. We want the smooth curve underneath. Finding it, without assuming a formula for it, is
# called **smoothing**, or *nonparametric regression*.
#
# In this lesson you will
#
# - build a penalised spline and a local linear smoother, the two used throughout fdalab;
# - see that each is only a matrix, with one knob;
# - let the data set the knob by cross-validation, and see when they set it wrongly.
#
# **Before you start.** You need least squares in matrix form, as in
# [lesson 1](01_curves_as_data.ipynb). The [glossary](glossary.md) and the
# [table of notation](notation.md) cover the whole course.
#
# **Data.** Data source: Environment and Climate Change Canada. Without the files, the lesson says
# so and runs on a simulated stand-in. Remarks that begin "In the real data" then do not apply.

# %% tags=["parameters"]
station_number = 36  # from 0 to 37
knots = 50
bandwidth = 25.0  # days
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import BSpline

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

weather, source = real_or_simulated("canadian_weather")
station = weather["station"].unique()[station_number]
years = weather[weather["station"] == station].filter(regex="^temperature_").dropna().to_numpy()
day = np.arange(1.0, 366)
y = years.mean(axis=0)  # one value for each day of the year
print(f"{station}: {len(years)} complete years; the raw mean peaks on day {y.argmax() + 1}")

# %%
# Alt text: Daily temperature over one year, which is very jagged, and the mean over all the years,
# which follows the seasons but still jitters from day to day.
LABELS = {"xlabel": "day of the year", "ylabel": "temperature (°C)"}
figure, (panel,) = panels(1, size=(7, 2.8))
panel.plot(day, years[0], color="0.75", lw=0.7, label="one year")
panel.plot(day, y, lw=1, label=f"mean of {len(years)} years")
panel.set(title=f"{station.title()} ({source})", **LABELS)
legend_below(figure)

# %% [markdown]
# Averaging the years has removed most of the weather, but not all. The summer is so flat that the
# remaining jitter decides which day comes top.
#
# Call the day $s$, and the mean temperature on that day $y(s)$. We suppose that it is a smooth
# function $f$ plus an error $e$:
#
# $$
# y(s) = f(s) + e(s).
# $$
#
# ## A curve as a regression
#
# Write the unknown $f$ as a weighted sum of $K$ known functions $B_1, \dots, B_K$, which are called
# a **basis**:
#
# $$
# f(s) = \sum_{k=1}^K c_k B_k(s).
# $$
#
# Let $B$ be the matrix with one row a day and one column a basis function. Finding the weights
# $c_k$ is then a regression of $y$ on the columns of $B$.
#
# Cubic **B-splines** are a good basis. Each is a small hill, made of cubic pieces that join
# smoothly at the **knots**, and is zero elsewhere. So a hot week in July hardly bends the fit in
# January, as it would with a polynomial.


# %%
def splines(count):
    """All the cubic B-splines on `count` evenly spaced knots, as one function of the day."""
    places = 1 + 364 / (count - 1) * np.arange(-3, count + 3)  # three more beyond each end
    return BSpline(places, np.eye(count + 2), 3)


least_squares = {}
for count in [2, knots]:
    basis = splines(count)(day)  # B
    least_squares[count] = basis @ np.linalg.lstsq(basis, y)[0]

# %%
# Alt text: Left, eight overlapping B-spline hills. Middle, the fit on 2 knots misses the shape of
# the seasons. Right, the fit on many knots follows small bumps in the data.
figure, axes = panels(3)
axes[0].plot(day, splines(6)(day))
axes[0].set(title="The basis on 6 knots", xlabel="day of the year", ylabel="$B_k(s)$")
for panel, (count, fitted) in zip(axes[1:], least_squares.items(), strict=True):
    panel.plot(day, y, ".", color="0.7", ms=2, label="daily mean")
    panel.plot(day, fitted, label="least squares")
    panel.set(title=f"{count} knots", **LABELS)
legend_below(figure)

# %% [markdown]
# On the left, only four hills are above zero on any one day. In the middle, too few knots cannot
# follow the seasons, and more data would not help: that is **bias**. On the right, too many knots
# follow the noise, and other years would give other wiggles: that is **variance**. All smoothing
# trades the one against the other.
#
# ## A penalty instead of a count
#
# We could hunt for the right number of knots. It is easier to take plenty, and to charge for
# wiggles. The second derivative $f''$ measures how sharply $f$ bends, so we minimise
#
# $$
# \sum_{m=1}^M \{y(s_m) - f(s_m)\}^2 + \lambda \int f''(s)^2\,ds \tag{1}
# $$
#
# over the weights, where $s_1, \dots, s_M$ are the 365 days. The number $\lambda$ is the
# **penalty**, or *smoothing parameter*, and the result is a **penalised spline**. Its fitted values
# are a matrix times the data:
#
# $$
# \hat f = S y, \qquad S = B\,(B^\top B + \lambda P)^{-1}B^\top. \tag{2}
# $$
#
# Here $P$ is the $K \times K$ matrix with entries $P_{kl} = \int B_k''(s) B_l''(s)\,ds$, and $S$ is
# called the **smoother matrix**.
#
# <details><summary>Derivation: the smoother matrix</summary>
#
# **Step 1: write the roughness with a matrix.** Since $f'' = \sum_k c_k B_k''$,
#
# $$
# \int f''(s)^2\,ds = \sum_k \sum_l c_k c_l P_{kl} = c^\top P c.
# $$
#
# **Step 2: write all of (1) with matrices.** On the grid $f$ is $Bc$, so (1) is
#
# $$
# (y - Bc)^\top (y - Bc) + \lambda\,c^\top P c.
# $$
#
# **Step 3: set the gradient to zero.** The gradient with respect to $c$ is
# $-2B^\top(y - Bc) + 2\lambda Pc$. It is zero when
#
# $$
# (B^\top B + \lambda P)\,c = B^\top y.
# $$
#
# **Step 4: solve for $c$, and multiply by $B$.** That gives (2). With $I$ in place of $P$, it would
# be ordinary ridge regression.
#
# </details>
#
# In a regression, the trace of the matrix that gives the fitted values is the number of
# coefficients. So the trace of $S$ is called the **effective degrees of freedom** (df). It is $K$
# at $\lambda = 0$. As $\lambda$ grows it falls to 2, because a straight line has no bend to pay
# for.

# %%
basis = splines(knots)(day)
fine = np.arange(1.05, 365, 0.1)  # the integral becomes a sum over steps of 0.1 days
bends = splines(knots)(fine, nu=2)  # the second derivative of each basis function
roughness = 0.1 * bends.T @ bends  # P


def spline_matrix(penalty):
    """S of equation (2)."""
    return basis @ np.linalg.solve(basis.T @ basis + penalty * roughness, basis.T)


# %% tags=["gallery"]
# Alt text: The penalised spline at three penalties. It is wiggly at the smallest, follows the
# seasons at the middle one, and is flattened at the largest.
def draw_spline(panel, penalty):
    smoother = spline_matrix(penalty)
    panel.plot(day, y, ".", color="0.7", ms=2, label="daily mean")
    panel.plot(day, smoother @ y, label="penalised spline")
    panel.set(title=f"λ = {penalty:.0e}: {np.trace(smoother):.1f} df", **LABELS)


figure, axes = panels(3)
for panel, penalty in zip(axes, [1e1, 1e5, 1e8], strict=True):
    draw_spline(panel, penalty)
legend_below(figure)

# %% [markdown]
# The basis is the same in all three panels, and only $\lambda$ changes. The left fit has too much
# variance, and the right one too much bias: it cuts off the summer.
#
# In a running notebook, the next cell gives you a slider for the power of ten of $\lambda$. Find
# the range in which the curve looks right to you, and note its df. What does the curve become at
# the far right?


# %% tags=["slider", "skip-execution"]
def show_spline(power=5.0):
    draw_spline(panels(1, size=(7, 3))[1][0], 10**power)
    plt.show()


try:
    from ipywidgets import interact
except ImportError:
    print("The slider needs ipywidgets: pip install ipywidgets")
else:
    interact(show_spline, power=(-1.0, 11.0, 0.25))

# %% [markdown]
# ## Letting the data choose
#
# A good $\lambda$ predicts points that the fit has not seen. Leave out one day, predict it from the
# rest, repeat for every day, and average the squared errors. That is **cross-validation**.
#
# It needs no refitting. The error on a left-out day $m$ is its ordinary residual divided by
# $1 - S_{mm}$, as you will prove in exercise 2.4. The diagonal entries $S_{mm}$ have the average
# $\text{df}/M$. Putting that in place of each gives **generalised cross-validation**:
#
# $$
# \text{GCV}(\lambda) = \frac{\text{mean squared residual}}{(1 - \text{df}/M)^2}.
# $$
#
# The top rewards a close fit, and the bottom charges for the df that it took. We try 91 penalties.

# %%
penalties = np.geomspace(1e-2, 1e7, 91)
matrices = [spline_matrix(penalty) for penalty in penalties]
df = np.array([np.trace(smoother) for smoother in matrices])


def gcv(curve):
    """GCV at each of the penalties."""
    squares = np.array([np.mean((curve - smoother @ curve) ** 2) for smoother in matrices])
    return squares / (1 - df / len(curve)) ** 2


criterion = gcv(y)
chosen = criterion.argmin()
by_gcv = matrices[chosen] @ y
print(f"GCV chooses {df[chosen]:.0f} df, and the warmest day is {by_gcv.argmax() + 1}")

# %%
# Alt text: Left, GCV falls steeply over the first few degrees of freedom, and then slowly, to a
# lowest point near the largest. Right, the spline that it chooses is wiggly.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.semilogy(df, criterion)
left.plot(df[chosen], criterion[chosen], "o", label="lowest GCV")
left.set(xlabel="degrees of freedom", ylabel="GCV (°C²)")
right.plot(day, y, ".", color="0.7", ms=2, label="daily mean")
right.plot(day, by_gcv, label="spline by GCV")
right.set(**LABELS)
legend_below(figure)

# %% [markdown]
# GCV drops steeply while the spline learns the seasons. But then it keeps creeping down, and ends
# by using most of the df that the basis has. The result is too wiggly for a climate. Keep that
# doubt in mind: we will come back to it.
#
# ## Kernels: a small regression around each day
#
# Here is a second idea, with no basis at all. To estimate $f$ on a target day $s$, fit a straight
# line to the days near it, and read off the line's height at $s$. Day $s_m$ enters that fit with
# the weight
#
# $$
# W(s_m - s) = \max\Big\{0,\; 1 - \Big(\frac{s_m - s}{h}\Big)^2\Big\}.
# $$
#
# The function $W$ is a **kernel** (this one is Epanechnikov's). It falls to zero at a distance $h$,
# the **bandwidth**. The method is the **local linear smoother**.
#
# Each small fit is weighted least squares, so the line's height is a weighted sum of the values of
# $y$. Stack those sums' weights, one row for each target day, and we again have a smoother matrix
# $S$.


# %%
def local_matrix(h, degree=1):
    """S for a local polynomial: a line if `degree` is 1, and a constant if it is 0."""
    rows = []
    for target in day:
        weights = np.maximum(1 - ((day - target) / h) ** 2, 0)
        x = np.vander(day - target, degree + 1, increasing=True)  # columns 1 and day - target
        weighted = x.T * weights
        to_coefficients = np.linalg.solve(weighted @ x, weighted)
        rows.append(to_coefficients[0])  # the intercept is the height at the target
    return np.array(rows)


local = local_matrix(bandwidth)
alike = matrices[np.abs(df - np.trace(local)).argmin()]  # the spline with the nearest df
print(f"a bandwidth of {bandwidth:.0f} days has {np.trace(local):.1f} df")
print(f"a spline with as many is at most {np.abs(local @ y - alike @ y).max():.1f} °C away")

# %%
# Alt text: Left, the local linear fit and the spline with the same degrees of freedom coincide.
# Right, three rows of each smoother matrix are similar humps, lopsided at the edge of the year.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(day, y, ".", color="0.7", ms=2)
left.plot(day, local @ y, label="local linear")
left.plot(day, alike @ y, "--", label="spline with the same df")
left.set(title="The fits", **LABELS)
right.plot(day, local[[0, 120, 250]].T, color=COLOURS[0])
right.plot(day, alike[[0, 120, 250]].T, "--", color=COLOURS[1])
right.set(title="Rows 1, 121 and 251 of S", xlabel="day of the year", ylabel="weight")
legend_below(figure)

# %% [markdown]
# On the left, the two fits can hardly be told apart. The right panel shows why. A row of $S$ holds
# the weights that make the estimate for one day, and both methods average the neighbours, with
# lopsided weights at the edge. *How much* you smooth matters far more than *how*.
#
# Remember that smoothing is $Sy$. Two things follow, on which lessons 5 and 7 build their bands and
# tests. If $y$ has the covariance matrix $C$, its smooth has the covariance $SCS^\top$. And the
# smooth of a sum over subjects is the sum of their smooths.
#
# ## The library gives the same numbers
#
# The formula `temperature ~ 1` asks for an intercept alone, which is the mean curve. `fui` smooths
# it with a penalised spline and GCV. `fmem`, the method of lesson 7, starts with the local linear
# smoother. It has several bandwidths, and we set them all to ours.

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
# GCV assumes that the errors on different days are independent, which is called **white noise**.
# Weather is not like that: a cold spell lasts a week. A left-out day can then be predicted from its
# neighbours' *noise*, and GCV rewards the curve that follows the noise.
#
# We can check this where we know the truth. Add noise of standard deviation 1 to a cosine: once
# white, and once with a correlation of 0.75 from each day to the next. We measure a fit by its root
# mean square (RMS) distance from the cosine.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
truth = -15 * np.cos(2 * np.pi * (day - 15) / 365)
lags = np.abs(day - day[:, None])  # the days between every two days

tried = {}
for correlation in [0.0, 0.75]:
    noise = np.linalg.cholesky(correlation**lags) @ rng.normal(size=365)
    errors = np.array([smoother @ (truth + noise) - truth for smoother in matrices])
    rms = np.sqrt(np.mean(errors**2, axis=1))  # one for each penalty
    pick, best = gcv(truth + noise).argmin(), rms.argmin()
    tried[correlation] = noise, errors[pick]
    print(
        f"correlation {correlation:.2f}: GCV takes {df[pick]:.0f} df (RMS error {rms[pick]:.2f}); "
        f"the best is {df[best]:.0f} df ({rms[best]:.2f})"
    )

# %%
# Alt text: The noise and the error of the spline chosen by GCV. With white noise the error stays
# near zero. With correlated noise it follows the noise up and down.
figure, axes = panels(2, size=(4.5, 2.8))
for panel, (correlation, (noise, error)) in zip(axes, tried.items(), strict=True):
    panel.plot(day, noise, ".", color="0.7", ms=2, label="noise")
    panel.plot(day, error, label="error of the spline by GCV")
    panel.set(title=f"Day-to-day correlation {correlation}", xlabel="day of the year")
    panel.set(ylabel="difference from the truth (°C)", ylim=(-3.5, 3.5))
legend_below(figure)

# %% [markdown]
# With white noise, on the left, GCV is close to the best choice and the error stays near zero. On
# the right it has mistaken the spells for signal, and copied them into the estimate.
#
# One curve cannot tell a smooth signal from smooth noise. But we have many curves, and different
# *years* are nearly independent. So leave out a whole year, and predict it from the smoothed mean
# of the others.

# %%
others = (years.sum(axis=0) - years) / (len(years) - 1)  # row i is the mean without year i
held_out = np.array([np.mean((years - others @ smoother.T) ** 2) for smoother in matrices])
wiser = held_out.argmin()
by_years = matrices[wiser] @ y
print(f"leaving out days (GCV): {df[chosen]:.0f} df, and the warmest day is {by_gcv.argmax() + 1}")
print(f"leaving out years: {df[wiser]:.0f} df, and the warmest day is {by_years.argmax() + 1}")

# %%
# Alt text: Left, the error on a left-out year is lowest at few degrees of freedom, and then rises.
# Right, in summer the fit by GCV has several bumps, and the fit by leaving out years has one peak.
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.plot(df[df > 6], held_out[df > 6], color="black")
left.plot(df[wiser], held_out[wiser], "o", color=COLOURS[1])
left.set(xlabel="degrees of freedom", ylabel="error on a left-out year (°C²)")
summer = slice(150, 260)
right.plot(day[summer], y[summer], ".", color="0.7", label="daily mean")
right.plot(day[summer], by_gcv[summer], label="leaving out days (GCV)")
right.plot(day[summer], by_years[summer], "--", label="leaving out years")
right.set(**LABELS)
legend_below(figure)

# %% [markdown]
# This criterion has a clear lowest point, at far fewer df: wiggles learnt from some years do not
# help to predict another. Its summer has a single peak. In the real data, GCV follows a bump in the
# noise to day 216, which is 4 August, and leaving out years answers our question with day 205,
# which is 24 July.
#
# The rule is general: **cross-validate over the units that are independent**. `fmem` chooses its
# bandwidths by leaving out subjects. `fui` uses GCV, so its estimates are often rougher than they
# need be. Its confidence bands come from the differences between subjects, and allow for that.
#
# ## Summary
#
# - A penalised spline and a local linear smoother are both a matrix $S$ times the data.
# - The penalty or the bandwidth trades bias against variance. The trace of $S$, the effective df,
#   puts both on one scale.
# - GCV chooses well when the noise is white, and smooths too little when the noise is itself
#   smooth. With several curves, leave out whole curves or subjects.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 2.1.** How sure is the warmest day? Draw the rows of `years` with replacement 500
# times, which is a **bootstrap**. Smooth each mean with `matrices[chosen]` and with
# `matrices[wiser]`, and compare the ranges that hold 90% of the peaks.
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
# **Exercise 2.2.** Why fit a local *line*, and not just a local average? Apply both, with
# `local_matrix(bandwidth, degree)`, to the noiseless curve $f(s) = s$. Compare their bias on day 1
# and in midsummer.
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
# At an edge all the neighbours are on one side, so their average is pulled along the slope. This is
# *boundary bias*. A local line follows any straight line exactly.
#
# </details>

# %% [markdown]
# **Exercise 2.3.** The year is a circle, but our splines do not know that 31 December touches 1
# January. Measure the jump there in `spline_fit.coef["Intercept"]`. Then remove it, by giving `fui`
# the option `period=365`.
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
# **Exercise 2.4 (derivation).** Let $\tilde f$ be the penalised spline fitted without day $m$, and
# write $y_m$ for $y(s_m)$. Prove that
#
# $$
# y_m - \tilde f_m = \frac{y_m - \hat f_m}{1 - S_{mm}}.
# $$
#
# Hint: what would the fit to *all* the days be, if $y_m$ were replaced by $\tilde f_m$? Check your
# result for day 100 and $\lambda = 10^5$, with `basis` and `roughness`.
#
# <details><summary>Solution</summary>
#
# **Step 1.** Replace $y_m$ by $\tilde f_m$. The curve $\tilde f$ already minimises the other terms
# of (1), and now it makes day $m$'s term zero as well. So it is also the fit to the changed data.
#
# **Step 2.** The fit is $S$ times the data. Changing one value by $\tilde f_m - y_m$ changes its
# own fitted value by $S_{mm}$ times that:
#
# $$
# \tilde f_m = \hat f_m + S_{mm}(\tilde f_m - y_m).
# $$
#
# **Step 3.** Subtract both sides from $y_m$, to get
# $(1 - S_{mm})(y_m - \tilde f_m) = y_m - \hat f_m$.
#
# ```python
# m, kept, smoother = 99, day != 100, spline_matrix(1e5)
# c = np.linalg.solve(basis[kept].T @ basis[kept] + 1e5 * roughness, basis[kept].T @ y[kept])
# print(f"by refitting: {y[m] - basis[m] @ c:.4f}")
# print(f"by the formula: {(y[m] - smoother[m] @ y) / (1 - smoother[m, m]):.4f}")
# ```
#
# ```text
# by refitting: 0.8659
# by the formula: 0.8659
# ```
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties.
#   *Statistical Science* 11, 89-121. A short and readable case for many knots and a penalty.
# - Ruppert, D., Wand, M. P. and Carroll, R. J. (2003). *Semiparametric Regression*. Cambridge
#   University Press. Penalised splines from the start, and why they are mixed models.
# - Fan, J. and Gijbels, I. (1996). *Local Polynomial Modelling and Its Applications*. Chapman and
#   Hall. The theory of the local linear smoother.
# - Rice, J. A. and Silverman, B. W. (1991). Estimating the mean and covariance structure
#   nonparametrically when the data are curves. *Journal of the Royal Statistical Society, Series B*
#   53, 233-243. Cross-validation that leaves out whole curves.
#
# ## Next
#
# We chose the B-splines before seeing the data. In [lesson 3](03_principal_components.ipynb) the
# curves choose their own basis.
