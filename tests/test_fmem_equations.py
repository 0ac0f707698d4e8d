"""FMEM against its paper's equations, written out loop by loop, with real refits throughout."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import eigh

import fdalab
from fdalab.core.inference.bands import multiplier_draws
from fdalab.models.fmem.inference import Hypothesis

GRID = np.array([0.0, 0.1, 0.22, 0.3, 0.45, 0.6, 0.68, 0.85, 1.0])
M = len(GRID)
VISITS = [3, 1, 2, 4, 3, 1, 2, 3, 4, 2, 3, 11]  # the last has more visits than locations
SUBJECT = np.repeat(np.arange(len(VISITS)), VISITS)
EVERYONE = [np.flatnonzero(i == SUBJECT) for i in range(len(VISITS))]
TRIED = [0.34, 0.55]

_rng = np.random.default_rng(5)
X = np.column_stack(
    [np.ones(len(SUBJECT)), _rng.normal(size=12)[SUBJECT], 1 + _rng.normal(size=len(SUBJECT))]
)
Z = X[:, [0, 2]]
Y = (
    X @ np.array([GRID**2, np.cos(3 * GRID), 0.3 * GRID])
    + _rng.normal(size=12)[SUBJECT, None] * (1 + GRID)
    + Z[:, 1:] * _rng.normal(size=12)[SUBJECT, None] * np.cos(GRID) * 0.7
    + _rng.normal(size=(len(X), 2)) @ np.array([np.ones(M), np.sin(4 * GRID)])
    + 0.3 * _rng.normal(size=(len(X), M))
)
GAPPY = np.where(_rng.uniform(size=Y.shape) < 0.1, np.nan, Y)


def fit_to(y, random="(t | id)", **options):
    data = {"y": y, "id": SUBJECT, "a": X[:, 1], "t": X[:, 2]}
    tried = dict.fromkeys(["initial", "subject", "visit", "refined", "curves"], TRIED)
    options |= {"inference": "published"}
    return fdalab.fmem(f"y ~ a + t + {random}", data, grid=GRID, bandwidths=tried, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_to(Y, seed=3, draws=200)


def scores_of(fit, smoother):
    return fit.cross_validation.query("smoother == @smoother")["score"].to_numpy()


def without(i):
    return EVERYONE[:i] + EVERYONE[i + 1 :]


def kernel(distance, h):
    return np.maximum(0.75 * (1 - (distance / h) ** 2), 0) / h


def identity(rows, m):
    return np.eye(len(rows))


def coefficients(y, h, weight=identity, subjects=EVERYONE, x=X):
    """(2.5), or with weights (2.10), as (term, location)."""
    p, beta = x.shape[1], []
    information, score = np.zeros((M, p, p)), np.zeros((M, p))
    for rows, m in product(subjects, range(M)):
        rows = rows[~np.isnan(y[rows, m])]
        weighted = x[rows].T @ weight(rows, m)
        information[m] += weighted @ x[rows]
        score[m] += weighted @ y[rows, m]
    for s in GRID:
        left, right = np.zeros((2 * p, 2 * p)), np.zeros(2 * p)
        for m in np.flatnonzero(abs(GRID - s) < h):
            line = np.array([1, (GRID[m] - s) / h])
            left += kernel(GRID[m] - s, h) * np.kron(np.outer(line, line), information[m])
            right += kernel(GRID[m] - s, h) * np.kron(line, score[m])
        beta.append(np.linalg.solve(left, right)[:p])
    return np.array(beta).T


def cross_validation(y, h, weight):
    """(2.6), and its weighted form."""
    total = 0.0
    for i, rows in enumerate(EVERYONE):
        beta = coefficients(y, h, weight, without(i))
        for m in range(M):
            seen = rows[~np.isnan(y[rows, m])]
            error = y[seen, m] - X[seen] @ beta[:, m]
            total += error @ weight(seen, m) @ error
    return total / np.sum(~np.isnan(y))


def regression(u, subjects, entries):
    """The rows of (2.7): the entries of Sigma_b and then Sigma_e, and the products of residuals."""
    pairs = [pair for rows in subjects for pair in product(rows, rows)]
    design = np.array([[*np.kron(Z[j], Z[k])[entries], j == k] for j, k in pairs])
    return design, np.array([np.outer(u[j], u[k]).ravel() for j, k in pairs])


def least_squares(u, subjects=EVERYONE, entries=slice(None)):
    return np.linalg.lstsq(*regression(u, subjects, entries))[0].reshape(-1, M, M)


def local_constant(surface, h, diagonal=True):
    """(2.8)."""
    smoothed = np.empty((M, M))
    for a, b in product(range(M), repeat=2):
        weights = np.outer(kernel(GRID - GRID[a], h), kernel(GRID - GRID[b], h))
        if not diagonal:
            np.fill_diagonal(weights, 0)
        smoothed[a, b] = np.vdot(surface, weights) / weights.sum()
    return smoothed


def local_line(curves, h):
    columns = []
    for s in GRID:
        root = np.sqrt(kernel(GRID - s, h))
        columns.append(np.polyfit(GRID - s, curves.T, 1, w=root)[1])
    return np.array(columns).T


class Literal:
    """Steps I to III at a fit's bandwidths."""

    def __init__(self, y, h):
        self.initial = coefficients(y, h["initial"])
        gappy = y - X @ self.initial
        self.u = np.array([np.interp(GRID, GRID[u == u], u[u == u]) for u in gappy])
        raw = least_squares(self.u)
        self.subject = np.reshape([local_constant(r, h["subject"]) for r in raw[:4]], (2, 2, M, M))
        self.visit = local_constant(raw[4], h["visit"], diagonal=False)
        self.noise = np.maximum(np.diag(raw[4] - self.visit), 0)
        self.between = []
        for m in range(M):  # negative eigenvalues go, in the metric of the random covariates
            values, vectors = eigh(self.subject[:, :, m, m], np.linalg.inv(Z.T @ Z))
            back = np.linalg.inv(vectors)
            self.between.append(back.T * np.maximum(values, 0) @ back)
        self.refined = coefficients(y, h["refined"], self.weight)

    def weight(self, rows, m, noise=0.0):
        own = (self.visit[m, m] + noise) * np.eye(len(rows))
        return np.linalg.inv(Z[rows] @ self.between[m] @ Z[rows].T + own)

    def statistic(self, beta, contrast, value):
        """(3.3)."""
        integrand = []
        for m in range(M):
            information = sum(X[rows].T @ self.weight(rows, m) @ X[rows] for rows in EVERYONE)
            d = contrast @ beta[:, m] - value[:, m]
            integrand.append(
                d @ np.linalg.inv(contrast @ np.linalg.inv(information) @ contrast.T) @ d
            )
        return np.trapezoid(integrand, GRID)


@pytest.fixture(scope="module")
def literal(fit):
    return Literal(Y, fit.bandwidths)


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("y", [Y, GAPPY], ids=["complete", "gaps"])
def test_steps_one_to_three_and_their_cross_validation(y):
    fit = fit_to(y)
    literal = Literal(y, fit.bandwidths)
    close(fit.initial_coef.T, literal.initial)
    close(fit.covariance("subject"), literal.subject.transpose(0, 2, 1, 3).reshape(2 * M, 2 * M))
    close(fit.covariance("visit"), literal.visit)
    close(fit.variances["noise"], literal.noise)
    close(fit.variances["id: t"], np.array(literal.between)[:, 1, 1])
    close(fit.coef.T, literal.refined)
    for name, weight in (("initial", identity), ("refined", literal.weight)):
        scores = [cross_validation(y, h, weight) for h in TRIED]
        close(scores_of(fit, name), scores)
        assert fit.bandwidths[name] == TRIED[np.argmin(scores)]


@pytest.mark.parametrize(("random", "entries"), [("(t | id)", [0, 1, 2, 3]), ("(t || id)", [0, 3])])
def test_cross_validation_of_the_covariances(random, entries):
    fit = fit_to(Y, random)
    u = Y - X @ coefficients(Y, fit.bandwidths["initial"])
    subject, visit = np.zeros(2), np.zeros(2)
    for (k, h), (i, rows) in product(enumerate(TRIED), enumerate(EVERYONE)):
        raw = least_squares(u, without(i), entries)
        design, products = regression(u, [rows], entries)
        same = design[:, -1] == 1
        error = products - design[:, :-1] @ [local_constant(r, h).ravel() for r in raw[:-1]]
        error[same] -= error[same].mean(axis=0)
        subject[k] += np.sum(error**2)
        raw[-1] = local_constant(raw[-1], h, diagonal=False)
        error = products - design @ raw.reshape(-1, M * M)
        visit[k] += np.sum(error[same][:, ~np.eye(M, dtype=bool).ravel()] ** 2)
    close(np.diff(scores_of(fit, "subject")) * Y.size * M, np.diff(subject))
    close(np.diff(scores_of(fit, "visit")) * Y.size * M, np.diff(visit))


def test_eigenfunctions_solve_their_integral_equation(fit, literal):
    found = fit.components("subject", 2)
    for k in (1, 2):
        psi = found.functions[k].to_numpy().reshape(2, M)
        image = np.trapezoid(np.einsum("klmn,ln->kmn", literal.subject, psi), GRID)
        close(image, found.values[k] * psi)
        close(np.trapezoid(psi**2, GRID).sum(), 1)
    found = fit.components("visit", 1)
    psi = found.functions[1].to_numpy()
    close(np.trapezoid(literal.visit * psi, GRID), found.values[1] * psi)


def test_step_four(fit, literal):
    h, residuals = fit.bandwidths["curves"], Y - X @ literal.refined
    close(fit.smoothed, X @ literal.refined + local_line(residuals, h))
    effects = np.empty((len(VISITS), 2, M))
    for (i, rows), m in product(enumerate(EVERYONE), range(M)):
        weight = literal.weight(rows, m, literal.noise[m])
        effects[i, :, m] = literal.between[m] @ Z[rows].T @ weight @ residuals[rows, m]
    close(fit.random_effects, local_line(effects.reshape(-1, M), h))
    errors = [np.mean((residuals - local_line(residuals, h)) ** 2) for h in TRIED]
    freedom = [1 - np.trace(local_line(np.eye(M), h)) / M for h in TRIED]
    close(scores_of(fit, "curves"), errors / np.square(freedom))


def test_bands_come_from_refits_to_resampled_residuals(fit, literal):
    h, residuals = fit.bandwidths["refined"], Y - X @ literal.refined
    alone = [np.where((i == SUBJECT)[:, None], residuals, 0) for i in range(len(VISITS))]
    refits = np.array([coefficients(y, h, literal.weight) for y in alone])
    se = np.sqrt(np.sum(refits**2, axis=0))
    rng = np.random.default_rng(3)
    rng.integers(2**63)  # the fit's first draw seeds its tests
    bands, level_bands = fit.bands(0.9, constant_width=False), fit.bands(0.9)
    processes = np.abs(multiplier_draws(refits, 200, rng))
    for k, term in enumerate(fit.coef):
        pointwise = (bands["upper"] - bands["estimate"])[bands["term"] == term]
        close(bands.query("term == @term")["se"], se[k])
        for table, scale in ((bands, se[k]), (level_bands, np.ones(M))):
            half = (table["joint_upper"] - table["estimate"])[table["term"] == term]
            critical = np.quantile((processes[:, k] / scale).max(axis=1), 0.9)
            close(half, np.maximum(critical * scale, pointwise))


def test_the_statistic(fit, literal):
    contrast, value = np.array([[0, 1.0, -1], [1, 0, 2]]), np.array([GRID, 1 - GRID**2])
    found = fit.test(contrast, value=value)
    close(found.statistic, literal.statistic(literal.refined, contrast, value))


def test_the_wild_bootstrap_equals_real_refits(fit, literal):
    """H0: the coefficient of t is zero. Each draw is rebuilt as curves and fitted from them."""
    h, contrast, zero = fit.bandwidths, np.array([[0, 0, 1.0]]), np.zeros((1, M))
    mean = X[:, :2] @ coefficients(Y, h["refined"], literal.weight, x=X[:, :2])
    deviations = local_line(Y - mean, h["curves"])
    noise = Y - mean - deviations

    # The library draws one normal a term and location for the noise. Multipliers for the single
    # values that give the same draw are those normals times orthonormal columns, which is only
    # possible if the two schemes have the same distribution.
    hypothesis = Hypothesis(fit._refined, contrast @ fit._layout.x_units, zero)
    root = hypothesis.null_scores(h["curves"])[2]
    rng = np.random.default_rng(8)
    for_subjects, normals = rng.standard_normal((5, len(VISITS))), rng.standard_normal((M, 3, 5))
    for_values = np.empty((5, len(Y), M))
    for m in range(M):
        weighted = np.vstack([literal.weight(rows, m) @ X[rows] for rows in EVERYONE])
        columns = noise[:, [m]] * weighted @ fit._layout.x_units @ np.linalg.inv(root[m])
        close(columns.T @ columns, np.eye(3))
        for_values[:, :, m] = (columns @ normals[m]).T

    statistics = []
    for tau, taus in zip(for_subjects, for_values, strict=True):
        y = mean + tau[SUBJECT, None] * deviations + taus * noise
        beta = coefficients(y, h["refined"], literal.weight)
        statistics.append(literal.statistic(beta, contrast, zero))
    close(hypothesis.null_draws(h["curves"], 5, np.random.default_rng(8)), statistics)


def test_the_bootstrap_of_whole_residuals_equals_real_refits(fit, literal):
    """H0: the coefficient of a is 0.2."""
    h, contrast, value = fit.bandwidths["refined"], np.array([[0, 1.0, 0]]), np.full((1, M), 0.2)
    mean = 0.2 * X[:, [1]] + Z @ coefficients(Y - 0.2 * X[:, [1]], h, literal.weight, x=Z)
    observed, statistics = literal.statistic(literal.refined, contrast, value), []
    for tau in np.random.default_rng(8).standard_normal((19, len(VISITS))):
        beta = coefficients(mean + tau[SUBJECT, None] * (Y - mean), h, literal.weight)
        statistics.append(literal.statistic(beta, contrast, value))
    found = fit.test("a", value=0.2, bootstrap="whole", draws=19, seed=8)
    assert 0.05 < found.pvalue == (1 + np.sum(np.array(statistics) >= observed)) / 20 < 1
