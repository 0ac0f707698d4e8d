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
# # 6. Binary and count curves
#
# **At what times of day does the weekend change how active people are?**
#
# In the US National Health and Nutrition Examination Survey (NHANES), young adults wore an
# accelerometer for a week. Each minute is marked active or not, so a day is a curve of 1,440 zeros
# and ones. A single such curve is not smooth at all. What is smooth is the *probability* behind it.
#
# In this lesson you will
#
# - fit a logistic mixed model by hand, with Laplace's approximation;
# - tell a conditional effect, on one person, from a marginal effect, on the population;
# - model counts that vary too much for a Poisson, with the negative binomial;
# - see what goes wrong when events are rare.
#
# **Before you start.** You need [lesson 4](04_mixed_models.ipynb),
# [lesson 5](05_fui_and_bands.ipynb) and ordinary logistic regression. The [glossary](glossary.md)
# and the [table of notation](notation.md) cover the whole course.
#
# **Data.** The data are from CDC/NCHS. To keep the lesson quick, we take some of the people of the
# 2005-06 survey, and one minute in every twenty. Without the files, the lesson says so and runs on
# a simulated stand-in. Remarks that begin "In the real data" then do not apply.

# %% tags=["parameters"]
people = 400
step = 20  # minutes between the points that we keep
minute = 480  # the one that we study by hand, 8:00; a multiple of step
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate.stand_ins import real_or_simulated

nhanes, source = real_or_simulated("nhanes")
wave = nhanes[nhanes["id"] >= 31127].sort_values(["id", "day"])  # the numbers of 2005-06
days = wave[wave["id"].isin(wave["id"].unique()[:people])]
every_minute = days.filter(regex="^active_").to_numpy()  # one row a day
active, hours = every_minute[:, step - 1 :: step], np.arange(step, 1441, step) / 60
weekend = days["weekday"].isin(["Saturday", "Sunday"]).to_numpy().astype(int)
person = pd.factorize(days["id"])[0]
n = person.max() + 1
print(f"{len(days)} days of {n} people; {weekend.sum()} are at the weekend")

# %%
# Alt text: Left, 40 days as rows of dark and light minutes, with empty nights and speckled days.
# Right, the share of days that are active at each time. It rises later in the morning at weekends.
CLOCK = {"xlabel": "hour of the day", "xticks": range(0, 25, 6)}
figure, (left, right) = panels(2, size=(4.5, 2.8))
left.imshow(every_minute[:40], cmap="Greys", aspect="auto", extent=(0, 24, 40, 0))
left.set(title="40 days; dark is active", ylabel="day", **CLOCK)
for k, name in enumerate(["weekdays", "weekends"]):
    right.plot(hours, active[weekend == k].mean(axis=0), ["-", "--"][k], label=name)
right.set(title="All the days", ylabel="share active", **CLOCK)
figure.suptitle(source)
legend_below(figure)

# %% [markdown]
# On the left, each row is one curve: little at night, and bouts of activity by day. On the right,
# averaging the rows shows the probability behind them, and it rises later at the weekend.
# In the real data, a minute when the device was not worn counts as inactive, so the nights are
# partly an artefact.
#
# ## One minute
#
# At one minute, let $y_{ij}$ be 1 if person $i$ is active on day $j$, and 0 if not. Its mean
# $\mu_{ij}$ is the probability of being active. That must stay between 0 and 1, so we put lesson
# 4's model on its *log odds*, $\eta_{ij}$:
#
# $$
# \begin{aligned}
# \eta_{ij} &= \log\frac{\mu_{ij}}{1 - \mu_{ij}} = \beta_0 + \beta_1\,\text{weekend}_{ij} + u_i, \\
# u_i &\sim \mathcal{N}(0, \tau^2).
# \end{aligned}
# $$
#
# This is logistic regression with a random intercept, the commonest **generalised linear mixed
# model** (GLMM). $\eta$ is called the **linear predictor**, and the function that turns the mean
# into it is the **link**, here the *logit*. Its inverse, $\mu = 1/\{1 + \exp(-\eta)\}$, is SciPy's
# `expit`. There is no error term, since the mean of a zero or one also fixes its variance.
#
# If we knew that a person's $u_i$ was $u$, their days would be independent, and each would have the
# log probability $y\eta - \log\{1 + \exp(\eta)\}$. Add those up, and add the log of the normal
# density of $u$:
#
# $$
# \begin{aligned}
# H_i(u) = {} & \sum_j \big[y_{ij}\eta_{ij} - \log\{1 + \exp(\eta_{ij})\}\big] \\
# & - \frac{u^2}{2\tau^2} - \frac12\log(2\pi\tau^2).
# \end{aligned} \tag{1}
# $$
#
# We do not know $u_i$, so we average over its possible values. That gives the person's **marginal
# likelihood**:
#
# $$
# L_i = \int \exp H_i(u)\,du. \tag{2}
# $$
#
# For normal data this integral has a formula, which was lesson 4's
# $\mathcal{N}(X\beta, \sigma^2 V)$. Here it has none.
#
# In the code, `parameters` holds $\beta_0$, $\beta_1$ and $\log\tau$. The logarithm keeps $\tau$
# positive while we search.


# %%
def log_integrand(u, parameters, y):
    """Equation (1) for every person. `u` holds one value a person."""
    intercept, effect, log_tau = parameters
    eta = intercept + effect * weekend + u[person]
    of_days = np.bincount(person, y * eta - np.log1p(np.exp(eta)))  # adds up by person
    return of_days - (u / np.exp(log_tau)) ** 2 / 2 - log_tau - np.log(2 * np.pi) / 2


# %% [markdown]
# ## Laplace's approximation
#
# The integrand of (2) is a single hump. **Laplace's approximation** replaces it by the normal curve
# with the same peak, at $\hat u_i$, and the same curvature there. We know the area under a normal
# curve, so
#
# $$
# L_i \approx \exp H_i(\hat u_i)\,\sqrt{\frac{2\pi}{-H_i''(\hat u_i)}}. \tag{3}
# $$
#
# The peak $\hat u_i$ is this model's version of the BLUP. To find it we need the two derivatives of
# (1):
#
# $$
# \begin{aligned}
# H_i'(u) &= \sum_j (y_{ij} - \mu_{ij}) - u/\tau^2, \\
# -H_i''(u) &= \sum_j \mu_{ij}(1 - \mu_{ij}) + 1/\tau^2.
# \end{aligned}
# $$
#
# <details><summary>Derivation: Laplace's approximation</summary>
#
# **Step 1: the derivatives.** Raising $u$ raises every $\eta_{ij}$ by as much. The derivative of
# $\log\{1 + \exp(\eta)\}$ is $\mu$, and that of $\mu$ is $\mu(1 - \mu)$. These give the two lines
# above. The second is always positive, so there is just one peak.
#
# **Step 2: expand around the peak.** There the first derivative is zero, so Taylor's series begins
#
# $$
# H_i(u) \approx H_i(\hat u_i) + \tfrac12 H_i''(\hat u_i)\,(u - \hat u_i)^2.
# $$
#
# **Step 3: recognise a normal curve.** The exponential of that is $\exp H_i(\hat u_i)$ times a
# normal curve of height one, whose variance is $-1/H_i''(\hat u_i)$.
#
# **Step 4: integrate.** Such a curve's area is the square root of $2\pi$ times its variance, which
# gives (3). For normal data $H_i$ is exactly quadratic, and (3) is exact.
#
# </details>
#
# Newton's method finds the peak: from a guess $u$, step by $-H_i'(u)/H_i''(u)$, and repeat. We do
# that for all the people at once.


# %%
def peaks(parameters, y):
    """Each person's peak, and the curvature -H'' there."""
    intercept, effect, log_tau = parameters
    u, tau2 = np.zeros(n), np.exp(2 * log_tau)
    for _ in range(25):
        mu = expit(intercept + effect * weekend + u[person])
        slope = np.bincount(person, y - mu) - u / tau2
        curvature = np.bincount(person, mu * (1 - mu)) + 1 / tau2
        u += np.clip(slope / curvature, -1, 1)  # short steps cannot overshoot far
    return u, curvature


# %% [markdown]
# People are independent, so the deviance is $D = -2\sum_i \log L_i$. We hand it to an optimiser.
# This is plain maximum likelihood: REML's trick of removing $\beta$ works only for linear models.


# %%
def laplace(parameters, y):
    """The deviance, by equation (3)."""
    u, curvature = peaks(parameters, y)
    return -2 * np.sum(log_integrand(u, parameters, y) + np.log(2 * np.pi / curvature) / 2)


y = every_minute[:, minute - 1]
best = minimize(laplace, [-1, 0, 0], args=(y,), method="L-BFGS-B", tol=1e-12)
intercept, effect, tau = best.x[0], best.x[1], np.exp(best.x[2])
print(f"intercept {intercept:.2f}, weekend {effect:.2f}, sd between people {tau:.2f}")
print(f"the weekend multiplies a person's odds of being active by {np.exp(effect):.2f}")


# %%
# Alt text: The integrand and Laplace's normal curve, for the least and the most active person. In
# both panels the two humps nearly coincide.
def draw_humps(panel, parameters, y, i):
    u, curvature = peaks(parameters, y)
    values = np.exp(parameters[2]) * np.linspace(-3.5, 3.5, 200)
    hump = np.exp([log_integrand(np.full(n, value), parameters, y)[i] for value in values])
    normal = np.exp(-curvature[i] * (values - u[i]) ** 2 / 2)
    panel.plot(values, hump / hump.max(), label="the integrand")
    panel.plot(values, normal, "--", label="Laplace's approximation")
    own = y[person == i]
    panel.set(title=f"Active on {own.sum()} of {len(own)} days")
    panel.set(xlabel="u (log odds)", ylabel="relative height")


totals = np.bincount(person, y)
figure, axes = panels(2, size=(4.5, 2.6))
for panel, i in zip(axes, [totals.argmin(), totals.argmax()], strict=True):
    draw_humps(panel, best.x, y, i)
legend_below(figure)

# %% [markdown]
# The hump of the least active person lies to the left of zero, and that of the most active to the
# right. For both, the dashed curve is close to the solid one, so their areas are close too.
#
# ## The library gives the same numbers
#
# With `family="binomial"`, `fui` does this at every position. Smoothing and bands then go as in
# lesson 5. `period=24` joins midnight to midnight.

# %%
data = {"active": active, "weekend": weekend, "id": person}
formula = "active ~ weekend + (1 | id)"
fit = fdalab.fui(formula, data, family="binomial", grid=hours, period=24, seed=seed)

at = minute // step - 1  # our minute's place on the grid
assert np.allclose(fit.pointwise.coef.iloc[at], [intercept, effect], atol=0.01)
assert np.isclose(fit.pointwise.deviance.iloc[at], best.fun, atol=0.01)
print(f"Both give a deviance of {best.fun:.1f}.")

band = fit.bands().query("term == 'weekend'")
below = band["s"][band["joint_upper"] < 0]
print(f"The joint band is below zero from hour {below.min():.1f} to hour {below.max():.1f}.")

# %% tags=["gallery"]
# Alt text: The intercept and the effect of the weekend over the day, in log odds, with their bands.
# The intercept is very low at night. The weekend's effect dips well below zero in the morning, and
# is near zero in the afternoon.
figure = fit.plot(xlabel="hour of the day")

# %% [markdown]
# Both functions are in log odds. The intercept is a weekday: very low at night, and level by day.
# The right panel says that the weekend is a late morning. For a few hours the simultaneous (joint)
# confidence band is below zero, so a person is clearly less likely to be active then. From noon to
# the evening, the two kinds of day cannot be told apart. The bands are widest at night, when there
# are few active minutes to learn from.
#
# ## Conditional and marginal: one person, or the population?
#
# $\beta_1$ compares a weekend with a weekday *for the same person*, whose $u_i$ stays fixed. It is
# a **conditional**, or *subject-specific*, effect. The two curves in our first figure are averages
# over people, and their log odds ratio is a **marginal**, or *population-averaged*, effect.
#
# In lesson 4's linear model the two are equal. Here they are not. The logistic curve bends, so the
# average of people's probabilities is not the probability of the *typical* person, who has $u = 0$.
#
# To average over a normal $u$ we use **Gauss-Hermite quadrature**: a weighted sum over a few
# well-placed values, called nodes.

# %%
nodes, weights = np.polynomial.hermite_e.hermegauss(40)  # for a standard normal
weights /= weights.sum()


def average_probability(eta, tau):
    """The mean of expit(eta + u) over people, for each value of `eta`."""
    return expit(np.add.outer(eta, tau * nodes)) @ weights


for k, name in enumerate(["weekday", "weekend"]):
    eta = intercept + k * effect
    print(
        f"{name}: the typical person {expit(eta):.3f}, the average over people "
        f"{average_probability(eta, tau):.3f}, observed {y[weekend == k].mean():.3f}"
    )

# %%
# Alt text: Logistic curves of nine people, shifted sideways from each other. The typical person's
# runs through the middle. Their average is a flatter curve than any of them.
eta = np.linspace(-6, 6, 200)
figure, (panel,) = panels(1, size=(6.5, 2.8))
spread = tau * np.linspace(-2, 2, 9)
panel.plot(eta, expit(eta[:, None] + spread), color="0.8", lw=0.7)[0].set_label("people")
panel.plot(eta, expit(eta), label="conditional, at u = 0")
panel.plot(eta, average_probability(eta, tau), "--", label="marginal: the average")
panel.set(xlabel="fixed part of the log odds", ylabel="probability of being active")
legend_below(figure)

# %% [markdown]
# Every person's curve is equally steep, but their average is flatter. So marginal effects are
# closer to zero than conditional ones, and it is the marginal probabilities that match the observed
# shares. Both kinds are valid: say which one you report. The library's coefficients are
# conditional. Its `fit.means` and `fit.predict(population=True)` set $u = 0$, and so describe the
# typical person.
#
# ## Counts, and the negative binomial
#
# We dropped 19 minutes in 20. Instead we could count the active minutes in each hour. The usual
# first model for a count is the **Poisson**, with a log link:
#
# $$
# \eta_{ij} = \log\mu_{ij} = \beta_0 + \beta_1\,\text{weekend}_{ij} + u_i.
# $$
#
# Now $\mu_{ij}$ is the expected count, and $\exp\beta_1$ is a ratio of rates. A Poisson count's
# variance equals its mean. To check that, divide each squared residual by its fitted mean, and
# average. This *Pearson ratio* should be about 1, and the library keeps it in
# `pointwise.dispersion`.

# %%
counts = every_minute.reshape(len(days), 24, 60).sum(axis=2)
kind = np.where(weekend, "weekend", "weekday")  # the same covariate, as a factor
hourly = {"minutes": counts, "day": kind, "id": person}
options = {"grid": np.arange(24) + 0.5, "smoothing": "none", "seed": seed}

poisson = fdalab.fui("minutes ~ day + (1 | id)", hourly, family="poisson", **options)
print(f"Pearson ratio at the median hour: {poisson.pointwise.dispersion.median():.1f}")

# %% [markdown]
# The counts vary several times as much as a Poisson model allows. That is **overdispersion**, and
# with real counts it is the rule. Here its cause is plain: activity comes in bouts, so the minutes
# of an hour are not independent.
#
# The **negative binomial** allows for it. It is a Poisson count whose rate is itself multiplied by
# a random factor, drawn afresh for each person, day and hour. That factor has a gamma distribution
# with mean 1 and variance $1/\theta$, and so (exercise 6.4)
#
# $$
# \operatorname{var}(y_{ij} \mid u_i) = \mu_{ij} + \mu_{ij}^2/\theta.
# $$
#
# A small *shape* $\theta$ means much extra variance, and a very large one gives back the Poisson.
# The library estimates it at each position, and its summary calls it k. We compare the two fits by
# **AIC**, the deviance plus twice the number of parameters, where lower is better. We also compare
# each model's own standard errors with the jackknife's.

# %%
negative = fdalab.fui("minutes ~ day + (1 | id)", hourly, family="negative_binomial", **options)
shape = negative.pointwise.dispersion
print(f"the shape is {shape[3.5]:.2f} from 3:00 to 4:00, and {shape[12.5]:.1f} just after noon")
better = negative.pointwise.aic < poisson.pointwise.aic
print(f"the negative binomial has the lower AIC in {better.sum()} of the 24 hours")

models = {"Poisson": poisson, "negative binomial": negative}
for name, model in models.items():
    robust = model.bands().query("term == 'day[weekend]'").set_index("s")["se"]
    ratio = robust / model.pointwise.se["day[weekend]"]
    print(f"{name}: the jackknife's standard error is {ratio.median():.1f} times the model's")

# %% [markdown]
# The Poisson model's own standard errors are far too small, and the negative binomial's are about
# right. The default bands use the jackknife, so they allow for overdispersion under either model.
# But predictions, random effects and AIC all rely on the model.
#
# The most direct check of a model is to simulate from it. We draw new counts for the hour after
# noon from each fit, and set them beside the real ones.

# %%
rng, noon = np.random.default_rng(seed), 12.5
theta = negative.pointwise.dispersion[noon]
factors = rng.gamma(theta, 1 / theta, len(days))  # mean 1, variance 1 / theta
simulated = {
    "Poisson": rng.poisson(poisson.pointwise.fitted[noon]),
    "negative binomial": rng.poisson(negative.pointwise.fitted[noon] * factors),
}
for name, values in ({"observed": counts[:, 12]} | simulated).items():
    print(f"{name}: {np.mean(values == 0):.1%} are zero, and {np.mean(values > 60):.1%} over 60")

# %%
# Alt text: A histogram of the observed counts, with outlines of counts simulated from the two
# models. The Poisson's are too bunched. The negative binomial's spread wider, and a few exceed 60.
figure, (panel,) = panels(1, size=(6.5, 2.8))
bins = np.arange(0, 91, 3) - 0.5
panel.hist(counts[:, 12], bins, color="0.8", label="observed")
for (name, values), style in zip(simulated.items(), ["--", "-"], strict=True):
    panel.hist(values, bins, histtype="step", lw=1.5, ls=style, label=name)
panel.set(xlabel="active minutes from 12:00 to 13:00", ylabel="days")
legend_below(figure)

# %% [markdown]
# The Poisson's counts are too bunched, and the negative binomial's spread wider. Neither has quite
# the observed shape: the better model is still not the truth. The negative binomial gives some
# hours more than 60 active minutes, which is impossible. In the real data, it also has too few
# zeros, many of which may be hours when the device was not worn. A *zero-inflated* model would
# allow for those.
#
# Now the answer, from the better model. `means` gives one curve for each level of a factor, and
# `compare` gives their differences. Both are on the scale of the link.

# %%
means, difference = negative.means("day"), negative.compare("day")
rate_ratio = np.exp(difference.coef.iloc[:, 0])
print(f"from 7:00 to 8:00, a weekend has {rate_ratio[7.5]:.2f} times a weekday's active minutes")

# %%
# Alt text: Left, the log of the expected active minutes over a weekday and a weekend, which climbs
# later at the weekend. Right, their difference, with a joint band that is below zero in the
# morning.
figure, (left, right) = panels(2, size=(4.5, 3))
means.plot(axes=[left])
difference.plot(axes=[right])
left.set(title="The typical person", ylabel="log of active minutes an hour", **CLOCK)
right.set(ylabel="log ratio of rates", **CLOCK)
plt.show()

# %% [markdown]
# The counts tell the same story as the single minutes: the weekend's morning starts later.
# In the real data, they also show a later night, with more activity just after midnight. But do not
# believe the depth of the night's trough on the left, for the reason that comes next.
#
# ## How it fails: rare events
#
# ### Laplace's approximation breaks
#
# At night, most people are *never* active at a given minute. A run of zeros says that $u_i$ is low,
# but not how low. Such a person's hump is lopsided, and no normal curve fits it.
#
# With one random effect we can afford to do the integral (2) properly, by adding up the integrand
# on a fine grid of $u$. Let us refit a minute of the night both ways.


# %%
def summed(parameters, y):
    """The deviance, with the integral as a sum over 61 values of u."""
    values = np.exp(parameters[2]) * np.linspace(-6, 6, 61)
    heights = [log_integrand(np.full(n, value), parameters, y) for value in values]
    return -2 * np.sum(logsumexp(heights, axis=0) + np.log(values[1] - values[0]))


night = every_minute[:, 3 * 60 - 1]
found, table = {}, {}
for name, deviance in {"Laplace": laplace, "fine sum": summed}.items():
    found[name] = minimize(deviance, [-5, 0, 1], args=(night,), method="L-BFGS-B", tol=1e-11).x
    level, change, sd = found[name][0], found[name][1], np.exp(found[name][2])
    implied = average_probability(level + change * weekend, sd).mean()
    table[name] = [level, change, sd, 100 * implied]

table = pd.DataFrame(table, index=["intercept", "weekend", "sd of u", "implied % active"])
print(f"at 3:00, {night.mean():.1%} of the days are active")
table.assign(ratio=table["Laplace"] / table["fine sum"]).round(2)

# %%
# Alt text: Left, the integrand of a person who was never active has a long left tail and a steep
# right edge, which Laplace's curve misses. Right, the estimated standard deviation between people
# is far larger at night than by day, and the fine sum at 3:00 is well below it.
figure, (left, right) = panels(2, size=(4.5, 2.8))
draw_humps(left, found["Laplace"], night, np.bincount(person, night).argmin())
right.plot(np.sqrt(fit.pointwise.variances), ".--", color=COLOURS[1])
right.plot(3, table["fine sum"]["sd of u"], "o", color=COLOURS[2], label="fine sum, at 3:00")
right.set(title="Differences between people", ylabel="sd of u (log odds)", **CLOCK)
legend_below(figure)

# %% [markdown]
# On the left, the dashed curve is a poor copy of the hump. Its area is too large, the more so as
# $\tau$ grows, and the optimiser takes advantage. So Laplace's approximation reports a standard
# deviation more than twice too large, and its fit implies two or three times as much activity as we
# saw. The right panel shows that much of the night is affected.
#
# The coefficients are dragged along. The intercept is about half as large again as it should be.
# In the real data, the weekend's effect changes by much less in log odds, but only because it is
# small. *Relative* to its size it is inflated even more than the intercept: it nearly doubles.
#
# `fui` shares this fault, as does any software that uses the approximation, and no band allows for
# it. When events are rare and subjects have few curves, look at `fit.pointwise.variances`, and
# distrust a standard deviation of several units of log odds. Adding up neighbouring points into
# counts, as we did above, makes events less rare.
#
# ### An estimate is infinite
#
# If one group *never* has an event at some position, the likelihood keeps improving as its log odds
# fall, so the estimate is minus infinity. This is called **separation**. It is still information:
# 15 subjects without an event are evidence that events are rare. In this simulation, the treated
# group has none at the first five positions.

# %% tags=["nbval-check-output"]
rng, subject = np.random.default_rng(seed), np.repeat(np.arange(30), 8)
treated = (subject >= 15).astype(int)
chance = expit(rng.normal(0, 0.5, 30)[subject, None] + np.zeros(20))
chance[treated == 1, :5] = 0.0
made = {"y": rng.binomial(1, chance), "treated": treated, "id": subject}

separated = fdalab.fui("y ~ treated + (1 | id)", made, family="binomial", seed=seed)
rows = separated.bands().query("term == 'treated'").set_index("s")
rows[["estimate", "lower", "upper"]].loc[[1, 3, 5, 10]].round(1)

# %% [markdown]
# Position 10 has an ordinary interval. Where the estimate is infinite, the library gives a
# **one-sided bound**: the effect is at most `upper`, and may be any amount lower. A program that
# reports a huge finite number there, with a huge standard error, has only stopped on its way to
# infinity.
#
# ## Summary
#
# - A GLMM puts a mixed model on the scale of a link. Its likelihood is an integral, which Laplace's
#   approximation replaces by the area of a normal curve.
# - Its coefficients are conditional effects. With a logit link, marginal effects are closer to
#   zero.
# - Real counts are usually overdispersed. The negative binomial allows for that, and simulating
#   from a fit shows what it still misses.
# - When events are rare, distrust a large variance between subjects, and the coefficients that come
#   with it.
#
# ## Exercises
#
# Write your code in new cells at the end of the lesson. The solutions, and what they print, are for
# the real data.

# %% [markdown]
# **Exercise 6.1.** Is Laplace's approximation good enough at 8:00? Minimise `summed` for that
# minute's `y`, starting from `best.x`, and compare the three parameters.
#
# <details><summary>Solution</summary>
#
# ```python
# finer = minimize(summed, best.x, args=(y,), method="L-BFGS-B", tol=1e-11).x
# for name, (level, change, log_sd) in {"Laplace": best.x, "fine sum": finer}.items():
#     print(f"{name}: intercept {level:.2f}, weekend {change:.2f}, sd {np.exp(log_sd):.2f}")
# ```
#
# ```text
# Laplace: intercept -1.46, weekend -1.08, sd 1.42
# fine sum: intercept -1.46, weekend -1.09, sd 1.48
# ```
#
# Yes. The coefficients hardly move, and the standard deviation is only a few percent low.
#
# </details>

# %% [markdown]
# **Exercise 6.2.** Fit `data` with no random term, which gives ordinary logistic regressions. How
# does the pointwise effect of the weekend at 8:00 change? Compare it with the log odds ratio of the
# two observed shares. Which question does each fit answer?
#
# <details><summary>Solution</summary>
#
# ```python
# pooled = fdalab.fui("active ~ weekend", data, family="binomial", grid=hours, period=24)
# shares = np.array([y[weekend == k].mean() for k in (0, 1)])
# print(f"with (1 | id): {effect:.2f}; without: {pooled.pointwise.coef['weekend'].iloc[at]:.2f}")
# print(f"log odds ratio of the two shares: {np.diff(np.log(shares / (1 - shares)))[0]:.2f}")
# ```
#
# ```text
# with (1 | id): -1.08; without: -0.89
# log odds ratio of the two shares: -0.89
# ```
#
# Without the random term you get the marginal effect, which is closer to zero than the conditional
# one. Do not use that fit's bands: they take each day for a different person.
#
# </details>

# %% [markdown]
# **Exercise 6.3.** An hour cannot have more than 60 active minutes, so a binomial model with 60
# trials seems to suit the counts. Add a column of 60s to `hourly`, and name it in `trials=`. Does
# that cure the overdispersion?
#
# <details><summary>Solution</summary>
#
# ```python
# bounded = hourly | {"total": np.full(len(days), 60)}
# binomial = fdalab.fui(
#     "minutes ~ day + (1 | id)", bounded, family="binomial", trials="total", **options
# )
# print(f"Pearson ratio at the median hour: {binomial.pointwise.dispersion.median():.1f}")
# ```
#
# ```text
# Pearson ratio at the median hour: 12.8
# ```
#
# No. The binomial model takes the 60 minutes to be independent, and they are not. It allows even
# less variance than the Poisson does.
#
# </details>

# %% [markdown]
# **Exercise 6.4 (derivation).** A count $y$ is Poisson, with a rate that is $\mu$ times a random
# factor of mean 1 and variance $1/\theta$. Prove that $y$ has the mean $\mu$ and the variance
# $\mu + \mu^2/\theta$. Check it by simulation for $\mu = 10$ and $\theta = 2$. Hint: use the law of
# total variance.
#
# <details><summary>Solution</summary>
#
# **Step 1.** Given the rate, the count's mean and its variance both equal the rate. The rate has
# the mean $\mu$, so the count has too.
#
# **Step 2.** The law of total variance says that
#
# $$
# \begin{aligned}
# \operatorname{var} y &= \operatorname{E}\operatorname{var}(y \mid \text{rate})
# + \operatorname{var}\operatorname{E}(y \mid \text{rate}) \\
# &= \operatorname{E}(\text{rate}) + \operatorname{var}(\text{rate}) = \mu + \mu^2/\theta.
# \end{aligned}
# $$
#
# ```python
# rng = np.random.default_rng(seed)
# values = rng.poisson(10 * rng.gamma(2, 1 / 2, 2_000_000))
# print(f"mean {values.mean():.0f}, variance {values.var():.0f}, formula {10 + 10**2 / 2:.0f}")
# ```
#
# ```text
# mean 10, variance 60, formula 60
# ```
#
# </details>

# %% [markdown]
# **Exercise 6.5 (derivation).** With a log link and a random intercept, find the marginal mean
# count. Show that the marginal and the conditional effects of the weekend are *equal*, unlike those
# of the logistic model. You may use that $\operatorname{E}\exp(u) = \exp(\tau^2/2)$ if
# $u \sim \mathcal{N}(0, \tau^2)$.
#
# <details><summary>Solution</summary>
#
# The conditional mean is $\exp(\beta_0 + \beta_1\,\text{weekend})\exp(u)$. Only the last factor
# varies between people, so the logarithm of the average is
#
# $$
# (\beta_0 + \tau^2/2) + \beta_1\,\text{weekend}.
# $$
#
# Averaging raises the intercept and leaves $\beta_1$ alone. So a ratio of rates holds for a person
# and for the population alike, but the typical person's count is below the population's mean.
#
# </details>

# %% [markdown]
# ## Further reading
#
# - Bolker, B. M. and colleagues (2009). Generalized linear mixed models: a practical guide for
#   ecology and evolution. *Trends in Ecology and Evolution* 24, 127-135. A gentle start, with
#   advice on approximations and overdispersion.
# - Zeger, S. L., Liang, K.-Y. and Albert, P. S. (1988). Models for longitudinal data: a generalized
#   estimating equation approach. *Biometrics* 44, 1049-1060. Subject-specific and
#   population-averaged effects.
# - Joe, H. (2008). Accuracy of Laplace approximation for discrete response mixed models.
#   *Computational Statistics and Data Analysis* 52, 5066-5074. When the approximation is biased.
# - Hilbe, J. M. (2011). *Negative Binomial Regression*, 2nd edition. Cambridge University Press.
#   Overdispersed counts at length.
# - Leroux, A. and colleagues (2019). Organizing and analyzing the activity data in NHANES.
#   *Statistics in Biosciences* 11, 262-287. A guide to these data.
#
# ## Next
#
# FUI never needed to know how curves covary. Sometimes that is the very question, and
# [lesson 7](07_covariance_and_global_tests.ipynb) takes it up.
