"""Checks of a fitted curve model: wild curves and subjects, shares of variance, and leverage."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fdalab.core.arrays import Array
from fdalab.core.inference.bands import ratio
from fdalab.core.inference.contributions import FEW_EFFECTIVE, effective_subjects
from fdalab.core.inference.two_way import jackknives
from fdalab.core.mixed.structure import subject_sums
from fdalab.data.arguments import listing
from fdalab.data.design import Design
from fdalab.data.groups import outermost
from fdalab.results.functions import Combination, stretches
from fdalab.results.plots import COLOURS, legend_below, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WILD = 5.0  # times the median size of a residual curve
FEW_SUBJECTS = 8  # the bands' coverage was measured from here up
MOST_CURVES = 300  # in a plot; the largest are always among them


def sizes(residuals: Array) -> Array:
    """How large each residual curve (row, location) is, as a multiple of the median curve.

    Each position counts in units of its own typical residual, so that a quiet stretch matters too.
    """
    seen = ~np.isnan(residuals)
    absolute = np.abs(np.where(seen, residuals, 0.0))
    typical = ratio(absolute.sum(axis=0), seen.sum(axis=0))
    scaled = ratio(absolute, np.maximum(typical, typical.mean() / 2))
    size = np.sqrt(ratio((scaled**2).sum(axis=1), seen.sum(axis=1)))
    return ratio(size, np.median(size[size > 0], keepdims=True)) if size.any() else size


def subject_means(design: Design, residuals: Array) -> Array:
    """Each subject's mean residual curve (subject, location), NaN where they have no value."""
    sums, seen = subject_sums(design.subject), ~np.isnan(residuals)
    counts = sums @ seen.astype(float)
    return np.where(counts > 0, ratio(sums @ np.where(seen, residuals, 0.0), counts), np.nan)


def wild_notes(design: Design, marginal: Array) -> list[str]:
    """Name curves and subjects far from the rest. ``marginal`` is the data less the population."""
    means, visits = subject_means(design, marginal), np.bincount(design.subject)[design.subject]
    size, notes = sizes(marginal), []
    far = sizes(means) * bool(design.random)
    if (repeated := visits > 1).any():  # Judge a curve beside its subject's others, if any.
        spread = np.sqrt(visits / np.maximum(visits - 1, 1))[:, None]
        size[repeated] = sizes(((marginal - means[design.subject]) * spread)[repeated])
    if design.random:
        size[~repeated] = 0.0
    worst = np.zeros(len(means))
    np.maximum.at(worst, design.subject, size)
    far[worst > np.maximum(far, WILD)] = 0.0  # It is one of their curves that is to blame.
    # A wild curve drags its subject's mean, and so the residuals of their other curves.
    size[(size < worst[design.subject] / 2) | (far > WILD)[design.subject]] = 0.0
    named = [(size, "curve", "row", design.rows)]
    named += [(far, "subject", term.group, term.labels) for term in design.random[:1]]
    for own, kind, label, labels in named:
        if wild := [k for k in np.argsort(-own) if own[k] > WILD]:
            notes.append(
                f"Wild {kind}{'s' * (len(wild) > 1)}: {label} {listing(labels[wild], 5)}, up to "
                f"{own.max():.0f} times as far from the fit as is typical. Look at "
                "plot_diagnostics(), check the recording, and report the fit with and without."
            )
    return notes


def leverage_notes(design: Design, terms: dict[str, Combination]) -> list[str]:
    """Robust bands measure how subjects differ, so they need several subjects for each term."""
    crossed = [term.group for term in outermost(design.random)]
    if len(crossed) < 2:
        return _leverage_notes(terms, 0, "subject")
    return [note for k, name in enumerate(crossed) for note in _leverage_notes(terms, k, name)]


def _leverage_notes(terms: dict[str, Combination], factor: int, unit: str) -> list[str]:
    alone, few, thin, subjects = [], [], [], FEW_SUBJECTS
    for name, own in terms.items():
        if not own.uncertain.any() or not jackknives(own.estimate):
            continue
        shares = jackknives(own.estimate)[factor].shares
        subjects = len(shares)
        scarce = effective_subjects(shares) < FEW_EFFECTIVE - 1e-6
        if (not own.measured and unit == "subject") or (shares.max(axis=0) > 0.6).all():
            alone.append(name)
        elif scarce.all():
            few.append(name)
        elif scarce.any():
            thin.append(own.uncertain.copy())
            thin[-1][own.uncertain] = scarce
    notes = []
    if alone:
        notes.append(
            f"One {unit} dominates the estimate of {listing(alone)}, so its bands are unreliable, "
            f"or NaN if no other {unit} informs it. Merge rare levels, or add {unit}s."
        )
    if subjects < FEW_SUBJECTS:
        notes.append(f"With only {subjects} {unit}s the bands are approximate.")
    elif few:
        notes.append(f"Only a few {unit}s inform {listing(few)}, so those bands are approximate.")
    if thin:
        notes.append(
            f"Only a few {unit}s inform s = {stretches(own.grid, np.any(thin, axis=0))}. That "
            "makes the joint bands approximate, and wider everywhere: consider trimming the curves."
        )
    return notes


def variance_shares(design: Design, marginal: Array) -> dict[str, Array]:
    """Each grouping factor's share (location,) of the variance: its intraclass correlation.

    The correlation of two curves is the sum of the shares of the groups that they have in common.
    Averaging that over the pairs of curves within each factor's groups gives one equation a factor.
    """
    seen = 1.0 * ~np.isnan(marginal)
    residuals = np.nan_to_num(marginal)

    def over_pairs(first: Array, second: Array, *codes: Array) -> Array:
        """The sum of first_j second_k over the pairs j != k that agree in all the ``codes``."""
        sums = subject_sums(np.unique(codes, axis=1, return_inverse=True)[1].ravel())
        return ((sums @ first) * (sums @ second) - sums @ (first * second)).sum(axis=0)

    groups, shares = {term.group: term.codes for term in design.random}, dict[str, Array]()
    if codes := list(groups.values()):
        pairs = np.array([[over_pairs(seen, seen, a, b) for a in codes] for b in codes]).T
        products = np.array([over_pairs(residuals, residuals, a) for a in codes]).T
        squares = np.array([over_pairs(residuals**2, seen, a) for a in codes]).T
        summed = ratio(products, squares) * pairs.diagonal(0, 1, 2)
        solved = (np.linalg.pinv(pairs) @ summed[:, :, None])[:, :, 0].T
        for name, share in zip(groups, solved, strict=True):
            shares[f"between {name}"] = np.clip(share, 0, 1 - sum(shares.values()))
    shares["between single curves"] = np.ones(marginal.shape[1]) - sum(shares.values())
    return {name: np.where(residuals.any(axis=0), own, np.nan) for name, own in shares.items()}


def influence(terms: dict[str, Combination]) -> Array | None:
    """How far leaving out each subject moves the term that it moves most, in standard errors."""
    found = []
    for own in terms.values():
        if own.testable.any() and (factors := jackknives(own.estimate)):
            moves = np.vstack([factor.moves for factor in factors])  # any items follow the subjects
            found.append(np.sqrt(np.mean(ratio(moves, own.estimate.se) ** 2, axis=1)))
    return np.max(found, axis=0) if found else None


def draw(
    design: Design, residuals: Array, marginal: Array, moved: Array | None, axes: Any, xlabel: str
) -> "Figure":
    """The three panels of ``CurveFit.plot_diagnostics``."""
    grid = np.asarray(design.response.grid)
    figure, (curves, variance, subjects) = panels(3, axes, size=(3.7, 3.2))
    order = np.argsort(-sizes(residuals))
    others = residuals[order[1 :: -(-len(order) // MOST_CURVES)]]
    curves.plot(grid, others.T, color="0.55", lw=0.4, alpha=0.4)[0].set_label("a residual curve")
    largest = plain(f"the largest: row {design.rows[order[0]]}")
    curves.plot(grid, residuals[order[0]], color=COLOURS[1], label=largest)
    ylabel = plain(f"observed - fitted {design.response.name}")
    curves.set(title="Residual curves", xlabel=plain(xlabel), ylabel=ylabel)

    for k, (name, share) in enumerate(variance_shares(design, marginal).items()):
        colour, style = COLOURS[(0, 2, 3, 4)[k % 4]], ("-", "--", "-.", ":")[k % 4]
        variance.plot(grid, share, color=colour, ls=style, label=plain(name))
    variance.set(title="Shares of variance", xlabel=plain(xlabel), ylim=(-0.02, 1.02))
    variance.set_ylabel("share (intraclass correlation)")

    title, ylabel = "Influence", "typical shift without them (se)"
    if moved is None:  # The papers' own inference leaves no subject out.
        moved = sizes(subject_means(design, marginal))
        title, ylabel = "Distance from the fit", "multiple of the median subject's"
    factors = outermost(design.random)
    labels = factors[0].labels if factors else design.rows
    if len(factors) > 1:
        labels = pd.Index([f"{term.group} {label}" for term in factors for label in term.labels])
        ylabel = "shift without that level (se)"
    subjects.vlines(np.arange(len(moved)), 0, moved, color="0.2", lw=3 if len(moved) < 40 else 1)
    if len(moved) > 15:
        top = int(np.argmax(moved))
        subjects.annotate(plain(labels[top]), (top, moved[top]), ha="center", va="bottom")
    ticks = np.arange(0, len(moved), 1 if len(moved) <= 15 else -(-len(moved) // 6))
    names = [plain(label)[:12] for label in labels[ticks]]
    subjects.set_xticks(ticks, names, rotation=90 if len("".join(names)) > 24 else 0)
    subjects.set(title=title, ylabel=ylabel, ylim=(0, 1.12 * moved.max() or 1))
    subjects.set_xlabel(plain(", then ".join(term.group for term in factors) or "row"))
    if axes is None:
        legend_below(figure, columns=5)
    else:
        curves.legend(fontsize="small", frameon=False)
        variance.legend(fontsize="small", frameon=False)
    return figure
