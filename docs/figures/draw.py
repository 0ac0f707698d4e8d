"""Draw the figure on each method's page, from simulated data whose truth is known.

python docs/figures/draw.py [METHOD ...]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fdalab
from fdalab.results.plots import COLOURS, legend_below, panels
from fdalab.simulate import cui2022, kong2024, liu2017, ma2018, zhu2019


def beside_the_truth(fit, truth, grid, extra=0):
    """A panel for each term in ``truth``, after ``extra`` empty panels for the caller."""
    figure, axes = panels(extra + len(truth), size=(3.3, 2.7))
    fit.plot(list(truth), axes=axes[extra:])
    for panel, curve in zip(axes[extra:], truth.values(), strict=True):
        panel.plot(grid, curve, "k--", linewidth=1.2, label="truth")
    return figure, axes


def draw_curves(panel, grid, curves, subjects):
    """The curves of the first three subjects, a colour for each."""
    for colour, subject in zip(COLOURS[1:4], np.unique(subjects), strict=False):
        panel.plot(grid, curves[subjects == subject].T, color=colour, linewidth=0.6)
    panel.set(title="Three subjects' curves", xlabel="position s", ylabel="y")


def fui():
    study = cui2022.simulate(subjects=50, seed=1)
    fit = fdalab.fui("y ~ x + (1 | id)", study.data, grid=study.grid)
    figure, axes = beside_the_truth(fit, {"x": study.coef["x"]}, study.grid, extra=1)
    draw_curves(axes[0], study.grid, study.data["y"], study.data["id"])
    return figure


def crossed():
    """Every subject sees every item, and the condition belongs to the item."""
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, 50)
    subject, item = (index.ravel() for index in np.indices((20, 20)))
    waves = np.sin(np.outer([1, 2, 3], np.pi * grid))
    y = rng.normal(0, 0.5, (20, 3))[subject] @ waves + rng.normal(0, 0.5, (20, 3))[item] @ waves
    data = {"id": subject, "item": item, "x": item % 2, "y": rng.normal(y, 0.5)}
    figure, axes = panels(2, size=(3.3, 2.7))
    for panel, random in zip(axes, ("(1 | id)", "(1 | id) + (1 | item)"), strict=True):
        fdalab.fui(f"y ~ x + {random}", data, grid=grid).plot("x", axes=panel)
        panel.plot(grid, 0 * grid, "k--", linewidth=1.2, label="truth")
        panel.set_title(random)
    axes[0].set_ylim(axes[1].get_ylim())
    return figure


def counts():
    study = cui2022.simulate(family="binomial", subjects=50, seed=1)
    fit = fdalab.fui("y ~ x + (1 | id)", study.data, grid=study.grid, family="binomial")
    figure, axes = beside_the_truth(fit, {"x": study.coef["x"]}, study.grid, extra=1)
    axes[0].imshow(study.data["y"][:40], cmap="Greys", aspect="auto", extent=(0, 1, 40.5, 0.5))
    axes[0].set(title="40 curves (black is 1)", xlabel="position s", ylabel="curve")
    return figure


def fmem():
    study = zhu2019.simulate(subjects=100, reading="unit-norm", seed=1)
    fit = fdalab.fmem(study.formula, study.data)
    return beside_the_truth(fit, dict(study.coef.items()), study.grid)[0]


def famm():
    study = cui2022.simulate(subjects=50, visit_deviation=0.5, seed=1)
    fit = fdalab.famm("y ~ x + (1 | id)", study.data, grid=study.grid, smooth_residual=True)
    return beside_the_truth(fit, dict(study.coef.items()), study.grid)[0]


def wfmm():
    rng = np.random.default_rng(1)
    grid, subject, dose = np.linspace(0, 1, 75), np.repeat(np.arange(20), 3), rng.normal(size=60)
    peak = np.exp(-np.abs(grid - 0.4) / 0.02)
    y = rng.normal(np.outer(dose, peak) + rng.normal(size=(20, 1))[subject], 0.5)
    fit = fdalab.wfmm("y ~ dose + (1 | id)", {"id": subject, "dose": dose, "y": y}, grid=grid)
    figure, axes = beside_the_truth(fit, {"dose": peak}, grid, extra=1)
    draw_curves(axes[0], grid, y, subject)
    return figure


def fnmem():
    study = kong2024.simulate(model=3, seed=1)
    fit = fdalab.fnmem("y", study.mean, study.data, group="id", start={"beta1": 0.5, "beta2": 0.5})
    return beside_the_truth(fit, dict(study.coef.items()), study.grid)[0]


def fpca():
    study = ma2018.simulate(signal_to_noise=3, seed=1)
    found = fdalab.fpca("x", study.data)
    figure, (left, right) = panels(2, size=(3.3, 2.7))
    left.plot(study.grid, study.data.filter(like="x_").head(4).T, color="grey", linewidth=0.6)
    left.set(title="Four of the curves", xlabel="position s", ylabel="x")
    for k, truth in enumerate(study.eigenfunctions.T):
        estimate = found.eigenfunctions.iloc[:, k]
        right.plot(estimate, label=f"component {k + 1}")
        right.plot(study.grid, truth * np.sign(truth @ estimate), "k--", linewidth=1, label="truth")
    right.set(title="Eigenfunctions", xlabel="position s", ylabel="value at unit norm")
    return figure


def sofr_fpca():
    study = ma2018.simulate(subjects=30, slope_variance=0.2, signal_to_noise=3, seed=1)
    fit = fdalab.sofr_fpca(study.formula, study.data)
    figure, axes = beside_the_truth(fit, {"x": study.slope}, study.grid, extra=1)
    fit.plot_individual("x", axes=axes[0])
    axes[0].set_title("Each subject's slope function")
    axes[1].set_title("The population's")
    return figure


def sofr_spline():
    study = liu2017.simulate(subjects=50, visits=10, seed=1)
    fit = fdalab.sofr_spline(study.formula, study.data, grid=study.grid)
    return beside_the_truth(fit, dict(study.coef.items()), study.grid)[0]


METHODS = (fui, crossed, counts, fmem, famm, wfmm, fnmem, fpca, sofr_fpca, sofr_spline)
FIGURES = {draw.__name__: draw for draw in METHODS}

if __name__ == "__main__":
    for name in sys.argv[1:] or FIGURES:
        figure = FIGURES[name]()
        for panel in figure.axes:
            if panel.get_legend():
                panel.get_legend().remove()
        legend_below(figure, columns=3 if name == "sofr_fpca" else 4)
        figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=110)
        plt.close(figure)
