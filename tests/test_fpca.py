import numpy as np
import pandas as pd
import pytest

import fdalab
from fdalab.core import fpca as core
from fdalab.core.bases import BSplines, difference_penalty
from fdalab.core.grid import eigenfunctions, quadrature_weights

GRID = np.linspace(0, 1, 41)
TRUE = np.sqrt(2) * np.column_stack([np.sin(np.pi * GRID), np.cos(np.pi * GRID)])


def draw(count=300, noise=0.3, keep=1.0, seed=0):
    rng = np.random.default_rng(seed)
    smooth = 3 + GRID + (rng.standard_normal((count, 2)) * [2.0, 1.0]) @ TRUE.T
    curves = smooth + noise * rng.standard_normal(smooth.shape)
    return np.where(rng.random(smooth.shape) < keep, curves, np.nan), smooth


def test_face_is_the_sandwich_smoother_of_the_sample_covariance():
    grid = GRID**1.5
    curves, _ = draw()
    splines = BSplines.even(0, 1, 15)(grid)
    smoother = splines @ np.linalg.solve(
        splines.T @ splines + 2 * difference_penalty(15), splines.T
    )
    surface = smoother @ np.cov(curves.T, bias=True) @ smoother
    values, functions = eigenfunctions(surface, quadrature_weights(grid))
    found = fdalab.fpca(curves, grid=grid, components=4, basis_size=15, penalty=2)
    np.testing.assert_allclose(found.eigenvalues, values[:4], rtol=1e-8)
    np.testing.assert_allclose(found.eigenfunctions, functions[:, :4], atol=1e-7)


def test_pace_is_the_penalised_fit_to_every_pair_of_observations():
    curves, _ = draw(30, keep=0.15)
    curves = curves[~np.isnan(curves).all(axis=1)]
    mean, found, _ = core.pace(GRID, quadrature_weights(GRID), curves, 6, 3, 0.5)
    basis, rough = BSplines.even(0, 1, 6)(GRID), difference_penalty(6)
    rows, products = [], []
    for curve in curves - mean:
        seen = np.flatnonzero(~np.isnan(curve))
        for s, t in ((s, t) for s in seen for t in seen if s != t):
            rows.append(np.kron(basis[s], basis[t]))
            products.append(curve[s] * curve[t])
    x = np.array(rows)
    penalty = 0.5 * (np.kron(rough, np.eye(6)) + np.kron(np.eye(6), rough))
    middle = np.linalg.solve(x.T @ x + penalty, x.T @ products).reshape(6, 6)
    values, functions = eigenfunctions(basis @ middle @ basis.T, quadrature_weights(GRID))
    np.testing.assert_allclose(found.values[:2], values[:2], rtol=1e-6)
    np.testing.assert_allclose(found.functions[:, :2], functions[:, :2], atol=1e-6)


def test_scores_are_conditional_expectations():
    curves, _ = draw(60)
    found = fdalab.fpca(curves, grid=GRID, components=2)
    new = np.vstack([curves[0], np.where(GRID < 0.3, curves[1], np.nan)])
    functions, values = found.eigenfunctions.to_numpy(), found.eigenvalues.to_numpy()
    for curve, scores in zip(new, found.transform(new).to_numpy(), strict=True):
        seen = ~np.isnan(curve)
        loading = functions[seen] * values
        covariance = loading @ functions[seen].T + found.noise_variance * np.eye(seen.sum())
        expected = loading.T @ np.linalg.solve(covariance, (curve - found.mean.to_numpy())[seen])
        np.testing.assert_allclose(scores, expected, rtol=1e-8)


@pytest.mark.parametrize(("keep", "method"), [(1.0, "face"), (0.8, "pace"), (0.12, "pace")])
def test_the_truth_is_recovered(keep, method):
    curves, smooth = draw(800, keep=keep)
    found = fdalab.fpca(curves, grid=GRID)
    weights = quadrature_weights(GRID)
    functions = found.eigenfunctions.to_numpy()
    assert found.method == method
    np.testing.assert_allclose(functions.T * weights @ functions, np.eye(2), atol=1e-10)
    assert (np.abs(np.diag(functions.T * weights @ TRUE)) > 0.99).all()
    np.testing.assert_allclose(found.eigenvalues, [4, 1], rtol=0.25)
    assert found.noise_variance == pytest.approx(0.09, rel=0.25)
    assert np.median(np.abs(found.reconstruct() - smooth)) < 0.2


@pytest.mark.parametrize(("noise", "keep"), [(0.0, 1.0), (0.5, 1.0), (0.5, 0.5)])
def test_aic_finds_the_rank(noise, keep):
    found = fdalab.fpca(draw(noise=noise, keep=keep)[0], components="aic")
    assert len(found.eigenvalues) == 2


@pytest.mark.parametrize("keep", [1.0, 0.5])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_one_component_whatever_the_order_and_units(keep, unit):
    curves, _ = draw(50, keep=keep)
    order = np.random.default_rng(1).permutation(50)
    found = fdalab.fpca(curves, components=1)
    other = fdalab.fpca(curves[order] * unit, components=1)
    assert found.scores.shape == (50, 1)
    np.testing.assert_allclose(other.eigenfunctions, found.eigenfunctions, atol=1e-8)
    np.testing.assert_allclose(other.scores / unit, found.scores.iloc[order], atol=1e-6)


def test_columns_are_ordered_by_their_numbers():
    curves, _ = draw(40)
    table = pd.DataFrame(curves, columns=[f"y.{2 * k}" for k in range(41)]).sort_index(axis=1)
    expected = fdalab.fpca(curves, grid=2 * np.arange(41)).eigenfunctions
    pd.testing.assert_frame_equal(fdalab.fpca(table).eigenfunctions, expected)
    found = fdalab.fpca("y", table.assign(yAUC=1.0))
    pd.testing.assert_frame_equal(found.eigenfunctions, expected)
    with pytest.raises(fdalab.InputError, match="same grid"):
        found.transform(table.iloc[:, :30])


def test_empty_and_constant_positions_are_flagged_and_the_rest_fitted():
    curves, _ = draw(100)
    curves[:, 0], curves[:, 20], curves[7] = 0.0, np.nan, np.nan
    found = fdalab.fpca(curves, grid=GRID)
    notes = " ".join(found.summary().notes)
    assert "no values, the first at 0.5" in notes and "constant, the first at 0" in notes
    assert "1 curves have no values" in notes
    assert np.isfinite(found.reconstruct()).all(axis=None)
    assert len(found.plot().axes) == 2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c[:, :3], {}, "needs at least 4"),
        (lambda c: c[0], {}, "needs a curve"),
        (lambda c: c * 0 + GRID, {}, "are the same"),
        (lambda c: np.where(c > 7, np.inf, c), {}, "[Ii]nf"),
        (lambda c: np.where(c > 7, np.nan, c), {"method": "face"}, 'Use "pace"'),
        (lambda c: c, {"grid": GRID[::-1]}, "increasing"),
        (lambda c: c, {"components": 1.5}, "components must be"),
        (lambda c: c, {"components": 35}, "Ask for fewer"),
        (lambda c: c, {"basis_size": 100}, "basis_size"),
        (lambda c: c, {"penalty": -1}, "penalty"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(fdalab.InputError, match=message):
        fdalab.fpca(change(draw(50)[0]), **options)
