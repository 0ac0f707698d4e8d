"""A program written against release 0.1.0: its sweeps, and all that its notebooks import.

Like test_release_0_1.py, this passes on that release, and is never edited to suit a change.
"""

import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fdalab
from fdalab import datasets, studies
from fdalab.cli import main
from fdalab.core.fpca import smoother_basis
from fdalab.core.grid import eigenfunctions, quadrature_weights
from fdalab.models.sofr_batch import Batch, all_tests, exact_test, with_estimated_scores
from fdalab.results.plots import COLOURS, draw_band, legend_below, panels, plain
from fdalab.simulate import cui2022, kong2024, liu2017, ma2018, zhu2019
from fdalab.simulate.stand_ins import real_or_simulated

TESTS = Path(__file__).parent
SUMMARY = """metric replicates failed mean mc_se sd sd_se median median_se min q05 q25 q75 q95 max
    whisker_low whisker_high"""
SCORECARD = "paper item quantity reading published ours mc_se replicates verdict note"
NOTEBOOK = """\
# %% tags=["parameters"]
n = 10
effect = 0.0
draws = 1

# %%
from fdalab.studies import run_replicates

def one_replicate(rng, n, effect):
    return [{"s": s, "estimate": effect + rng.standard_normal(n).mean()} for s in (1, 2)]

run_replicates(one_replicate, labels=["s"])

# %% tags=["skip-in-sweep"]
raise RuntimeError
"""
SWEEP = """\
notebook = "study.py"
seed = 1
replicates = 200
seed_by = ["n"]
files = ["design.csv"]
fixed = { draws = 500 }
grid = { effect = [0.0, 1.0] }
scenarios = [{ n = 4 }, { n = 9, replicates = 1000, grid = { effect = [2.0] } }]
quick = { replicates = 5, only = { n = [4] }, fixed = { draws = 100 } }
"""


def takes(function, options):
    """For the options that are too costly to run here: each can still be passed by name."""
    inspect.signature(function).bind_partial(**dict.fromkeys(options.split()))


def test_the_stored_sweep_opens_whole():
    summary = studies.read_summary(TESTS / "reference" / "sweep_format_1")
    assert set(summary) >= {"n", *SUMMARY.split()} and len(summary) == 4
    row = studies.pick(summary, "estimate", n=4)
    assert (row["replicates"], row["mean"]) == (4, pytest.approx(0.03613117546190506))
    drawn = panels(1)[1][0].bxp(studies.boxes(summary.query("metric == 'estimate'"), label="n"))
    assert len(drawn["boxes"]) == 2


def test_a_sweep_file_with_every_setting(tmp_path):
    for name, text in {"study.py": NOTEBOOK, "study.toml": SWEEP, "design.csv": "a\n1\n"}.items():
        (tmp_path / name).write_text(text)
    file, out = tmp_path / "study.toml", tmp_path / "out"
    done = studies.sweep(file, out=out, preset="quick", jobs=1, block_size=50, progress=False)
    assert set(done.results) >= {"n", "effect", "replicate", "s", "estimate", "error"}
    assert (len(done.results), len(done.failures)) == (20, 0)
    assert done.manifest == json.loads((out / "manifest.json").read_text())
    low, high = (studies.pick(done.summary, "estimate", effect=e, s=1)["mean"] for e in (0, 1))
    assert high - low == pytest.approx(1)  # seed_by gave both the same random numbers
    assert {p.name for p in out.iterdir()} >= {"results.csv", "summary.csv", "notebooks", "blocks"}

    flags = ["--preset=quick", "--replicates=5", "--jobs=1", "--block-size=50", f"--out={out}"]
    assert (
        main(["sweep", str(file), *flags]) == main(["sweep", str(file), "--dry-run", *flags]) == 0
    )
    assert (
        studies.estimate_cost(file, out=out, preset="quick", replicates=5)["replicates"].sum() == 0
    )
    takes(studies.sweep, "replicates scheduler")
    assert issubclass(studies.SweepError, Exception)


def test_replicates_outside_a_sweep():
    rows = studies.run_replicates(lambda rng: {"u": rng.random()}, replicates=3)
    batched = studies.run_replicates(lambda rngs: {"u": [r.random() for r in rngs]}, batch=2)
    assert_allclose(rows["u"], batched["u"])


def test_a_reproduction(tmp_path, monkeypatch):
    monkeypatch.setenv("FDALAB_STUDIES", str(shutil.copytree(TESTS / "toy_paper", tmp_path / "t")))
    (tmp_path / "heights").write_text("1.7")
    flags = ["--preset=quick", "--replicates=20", "--jobs=1", f"--out={tmp_path / 'out'}"]
    assert main(["reproduce", "toy", f"--data=heights={tmp_path / 'heights'}", *flags]) == 0
    card = pd.read_csv(tmp_path / "out" / "scorecard.csv")
    assert set(card) >= set(SCORECARD.split())
    assert card.set_index("quantity").loc["mean height", "verdict"] == "agrees"
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written >= {"index.html", "figures", "tables", "notebooks", "sweeps"}
    takes(studies.reproduce, "papers out preset replicates data jobs scheduler progress")


def test_every_call_of_a_scorecard():
    summary = studies.read_summary(TESTS / "reference" / "sweep_format_1")
    row, remarks = studies.pick(summary, "estimate", n=4), dict(reading="a", note="b", cause="c")
    card = studies.Scorecard("toy", title="Means", replicates=400, summaries=None)
    with card.item("Table 1", "Numbers", replicates=4) as item:
        for statistic, printed in dict(mean="3.6", sd="17.5", median="3.3").items():
            item.number(statistic, printed, row, statistic=statistic, scale=100, **remarks)
        item.number("root", "0.19", row, statistic="root_mean")
        item.number("plain", "1.00", 1.0, mc_se=0.01, replicates=4, published_se=0.01)
        item.number("far", "9.00", 1.0)
        published = pd.DataFrame({"metric": ["estimate"], "n": [4], "published": ["0.04"]})
        both = item.compare(published, summary, "n = {n}", scale=1, statistic="mean", cause="c")
        item.claim("small", True, ours=0.1, published="0", mc_se=0.1, replicates=4, **remarks)
        item.not_run("private", "No data.", published="1.0", reading="a")
        item.table(both, "Both")
        item.figure(panels(1)[0], "Empty")
        card.finding("One number differs.")
    with card.item("Table 2", "Private"):
        raise datasets.DataUnavailable("No data.")
    assert set(both) >= {"ours", "mc_se", "verdict"} and set(card.rows) >= set(SCORECARD.split())
    verdicts = card.rows["verdict"].tolist()
    assert (verdicts[4], verdicts[5], verdicts[-2:]) == ("agrees", "differs", ["not run"] * 2)


def test_the_other_commands(tmp_path, capsys):
    assert main(["lessons", str(tmp_path / "course")]) == 0
    assert list((tmp_path / "course").rglob("01_*.ipynb"))
    for command in ("sweep", "reproduce"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert "--scheduler" in capsys.readouterr().out
    usage = subprocess.check_output([sys.executable, "-m", "fdalab.studies", "-h"], text=True)
    assert all(command in usage for command in ("store", "refresh", "execute", "status"))


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("dti", "id visit years case sex pasat cca_93 rcst_55"),
        ("ndar", "id sex age fa_0"),
        ("nhanes", "id day weekday sex age active_1440"),
        ("fmri_pain", "id hot rating bold_44"),
        ("canadian_weather", "station year precipitation temperature_365"),
        ("photometry", "id session trial cs photometry_125"),
    ],
)
def test_the_data_sets_and_their_stand_ins(name, columns, tmp_path, monkeypatch):
    for variable in ("FDALAB_DATA", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path))
    table, label = real_or_simulated(name)
    assert set(table) >= set(columns.split()) and label and callable(getattr(datasets, name))


def test_city_years():
    days = pd.DataFrame({"city": "a", "date": pd.date_range("1987-01-01", "1987-12-31")})
    years = datasets.city_years(days=days.assign(ozone=3.0, deaths=2, population=730))
    assert years.loc[0, ["year", "mortality", "ozone_365"]].tolist() == pytest.approx([1987, 1, 3])


@pytest.mark.parametrize(
    ("paper", "options", "truth"),
    [
        (
            cui2022,
            dict(effects="S2", family="binomial", visits=3, points=10, snr_random=1, snr_noise=2)
            | dict(visit_deviation=0.5, slope=0.0),
            "coef",
        ),
        (
            kong2024,
            dict(model=1, locations=10, visits=3, effect=0.5, reading="as-coded"),
            "arrays mean coef random_effects noise_variance",
        ),
        (
            liu2017,
            dict(visits=3, noise=1.0, reading="sd-normal"),
            "formula coef scalar_coef scalar_sd deviations curves",
        ),
        (
            ma2018,
            dict(visits=3, slope_variance=0.1, variances="unequal", signal_to_noise=3)
            | dict(reading="as-coded"),
            "formula slope deviations scores eigenvalues eigenfunctions noise_variance",
        ),
        (
            zhu2019,
            dict(locations=10, effect=0.5, reading="unit-norm"),
            """formula arrays coef random_effects smooth_deviations noise_variance
            subject_eigenvalues subject_eigenfunctions visit_eigenvalues visit_eigenfunctions""",
        ),
    ],
)
def test_the_simulators(paper, options, truth):
    study = paper.simulate(subjects=10, seed=np.random.default_rng(1), **options)
    assert len(set(study.data["id"])) == 10 and np.ndim(study.grid) == 1
    assert all(getattr(study, name) is not None for name in truth.split())


def test_the_simulators_constants_and_the_oracle():
    assert set(kong2024.READINGS) >= {"printed", "as-coded"}
    assert set(liu2017.READINGS) >= {"printed", "sd-normal"}
    assert_allclose(ma2018.SLOPE * ma2018.EIGENFUNCTIONS.sum(axis=1), ma2018.simulate().slope)
    study = liu2017.simulate(seed=1)
    population, deviations = liu2017.oracle(study)["x2"]
    assert np.corrcoef(population, study.coef["x2"])[0, 1] > 0.9 and deviations.shape == (50, 101)


def test_batches_as_the_simulations_of_ma2018_use_them():
    scenario = ma2018.Scenario(20, 20, 0.5, "equal", 3, "printed", 0)
    rngs = [np.random.default_rng(seed) for seed in range(3)]
    basis, _ = smoother_basis(ma2018.GRID, size=12, degree=5)
    data = ma2018.condense(scenario, rngs, basis)
    ((which, batch, functions),) = with_estimated_scores(
        Batch(data.columns, 20), data.coordinates, data.frame, data.outside,
        grid=ma2018.GRID, basis=basis, components=0.95,
    )  # fmt: skip
    fit = batch.fit(range(batch.components + 1))
    slopes = (functions @ fit.coef[:, 2:, None])[..., 0]
    assert np.abs(slopes - ma2018.SLOPE * ma2018.EIGENFUNCTIONS.sum(axis=1)).mean() < 0.7
    assert fit.effects[..., 1:].shape == data.deviations[which].shape
    without = batch.fit([0] + [-1] * batch.components)
    assert (batch.mean_squared_residual(fit) < batch.mean_squared_residual(without)).all()
    assert (exact_test(batch, rngs, 0.05)["exact"] <= 0.05).all()
    assert set(all_tests(batch, rngs, 0.05)) >= {"statistic", "exact", "asymptotic"}


def test_the_helpers_for_grids_and_figures():
    grid = np.linspace(0, 2, 9)
    weights = quadrature_weights(grid)
    assert weights @ grid == pytest.approx(2)
    values, functions = eigenfunctions(np.full((9, 9), 3.0), weights)
    assert values[0] == pytest.approx(6) and np.abs(functions[:, 0]) == pytest.approx(0.5**0.5)

    fit = fdalab.fui("y ~ x", cui2022.simulate(subjects=10, points=10, seed=1).data, draws=100)
    figure, axes = panels(3, columns=2, size=(3, 2))
    draw_band(axes[0], fit.bands().set_index("term").loc["x"], 0.95)
    axes[1].plot(grid, color=COLOURS[7], label=plain("$"))
    legend_below(figure, axes, columns=2)
    assert {"estimate", r"\$"} <= {text.get_text() for text in figure.legends[0].texts}
