"""Sweeps in real kernels: the same numbers however they are run, and resuming."""

import json
import sys

import jupytext
import numpy as np
import pandas as pd
import pytest
from sweeping import Study

from fdalab import InputError
from fdalab.cli import main
from fdalab.studies import SweepError, estimate_cost, read_summary, sweep
from fdalab.studies.files import locked
from fdalab.studies.sweeps import cost, provenance, schedule
from fdalab.studies.sweeps.plan import read_plan


def test_jobs_and_block_size_do_not_change_the_numbers(tmp_path):
    study = Study(tmp_path, replicates=5)
    ways = {"one": {"jobs": 1}, "two": {"jobs": 2}, "small": {"jobs": 1, "block_size": 7}}
    runs = [sweep(study.file, out=tmp_path / name, **options) for name, options in ways.items()]
    assert [run.manifest["blocks"] for run in runs] == [1, 2, 2]
    study.assert_exact(runs[0].results)
    for name in ("results.csv", "summary.csv"):
        assert len({(run.folder / name).read_bytes() for run in runs}) == 1
    pd.testing.assert_frame_equal(read_summary(runs[0].folder), runs[0].summary, check_dtype=False)

    assert [len(list(run.folder.glob("notebooks/**/*.ipynb"))) for run in runs] == [2, 2, 2]
    manifest = (runs[0].folder / "manifest.json").read_text()
    assert json.loads(manifest) == runs[0].manifest
    assert runs[0].manifest["packages"]["numpy"] == np.__version__
    assert runs[0].manifest["cpu_seconds"] > 0
    assert str(tmp_path) not in manifest


def test_only_new_replicates_and_new_scenarios_run(tmp_path, capsys):
    study = Study(tmp_path, replicates=3)
    sweep(study.file, out=study.out, jobs=1)
    study.assert_exact(sweep(study.file, out=study.out, jobs=1, replicates=5).results, 5)
    assert "changed" not in capsys.readouterr().err

    study.file.write_text(study.file.read_text().replace("[0, 1]", "[2, 1]"))
    study.assert_exact(sweep(study.file, out=study.out, jobs=1, replicates=5).results, 5)
    assert "changed since the last run: scenarios" in capsys.readouterr().err
    assert set(read_summary(study.out / "earlier" / "1")["shift"]) == {0, 1}

    study.notebook.write_text(study.notebook.read_text() + "# A comment changes nothing.\n")
    study.assert_exact(sweep(study.file, out=study.out, jobs=1).results)
    assert list(read_summary(study.out / "earlier" / "2")["replicates"]) == [5, 5]
    assert study.ran() == [(shift, number) for shift in (0, 1, 2) for number in range(5)]


def test_a_changed_notebook_or_library_is_never_mixed_in(tmp_path, capsys, monkeypatch):
    study = Study(tmp_path, replicates=2, shifts=[0])
    original = study.notebook.read_text()
    first = sweep(study.file, out=study.out, jobs=1)

    study.notebook.write_text(original.replace('"draw": shift', '"draw": 100 + shift'))
    assert (sweep(study.file, out=study.out, jobs=1, replicates=3).results["draw"] > 90).all()
    assert "changed since the last run: notebook" in capsys.readouterr().err
    assert read_summary(study.out / "earlier" / "1")["mean"][0] == first.summary["mean"][0]

    study.notebook.write_text(original)
    study.assert_exact(sweep(study.file, out=study.out, jobs=1).results)
    assert len(study.calls()) == 5  # The first run's blocks were still there.

    library = provenance.library()
    library["modules"]["models/added.py"] = "0"
    monkeypatch.setattr(provenance, "library", lambda: library)
    sweep(study.file, out=study.out, jobs=1)
    assert "changed since the last run: library" in capsys.readouterr().err
    assert len(study.calls()) == 7


def test_a_kernel_with_another_library_stops_the_sweep(tmp_path, monkeypatch):
    study, library = Study(tmp_path), provenance.library()
    library["packages"]["fdalab"] = "0.0.0"
    monkeypatch.setattr(provenance, "library", lambda: library)
    with pytest.raises(SweepError, match=r"not to mix results: fdalab is .* but 0\.0\.0"):
        sweep(study.file, out=study.out, jobs=1)
    assert not (study.out / "blocks").exists()


def test_a_module_that_differs_from_the_drivers_is_named():
    library = provenance.library()
    assert provenance.library_difference(library) is None
    library["modules"]["errors.py"] = "0"
    assert "fdalab/errors.py" in provenance.library_difference(library)


def test_a_package_whose_module_has_another_name_is_checked():
    import pywt  # noqa: F401

    library = provenance.library()
    library["packages"]["PyWavelets"] = "0.0"
    assert provenance.library_difference(library).startswith("PyWavelets is ")


def test_a_helper_edited_during_a_sweep_stops_it(tmp_path):
    (tmp_path / "helper.py").write_text("size = 1")
    study = Study(tmp_path, setup="import helper", body='Path("helper.py").write_text("size = 2")')
    with pytest.raises(SweepError, match=r"helper\.py has changed"):
        sweep(study.file, out=study.out, jobs=1, block_size=2)
    assert len(study.calls()) == 2


def test_a_block_hands_back_what_it_had_no_time_for(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "BLOCK_SECONDS", (0, 0))
    study = Study(tmp_path, replicates=2, shifts=[0])
    done = sweep(study.file, out=study.out, jobs=1)
    study.assert_exact(done.results)
    assert (done.manifest["blocks"], study.ran()) == (2, [(0, 0), (0, 1)])


def test_one_sweep_a_folder(tmp_path):
    study = Study(tmp_path)
    with locked(study.out), pytest.raises(InputError, match="Another sweep is writing"):
        sweep(study.file, out=study.out)
    assert not study.calls()


def test_a_file_is_no_output_folder(tmp_path):
    study = Study(tmp_path)
    with pytest.raises(InputError, match="Name a folder"):
        sweep(study.file, out=study.file)


@pytest.mark.parametrize("name", ["results.csv", "manifest.json"])
def test_someone_elses_file_is_not_overwritten(tmp_path, name):
    study = Study(tmp_path)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="another folder"):
        sweep(study.file, out=tmp_path)
    assert (tmp_path / name).read_text() == "mine"


PLAIN = """\
# %% tags=["parameters"]
sd = 1.0
seed = 0

# %%
%xmode Plain
import numpy as np
from helper import centre

spread = 2 * sd
print("noise")
result = {"draw": np.random.default_rng(seed).normal(centre, spread), "used": seed}

# %%
assert sd > 0 or seed % 2, "even"
"""


def test_a_plain_notebook_of_the_users(tmp_path, monkeypatch):
    """It names another kernel, uses a magic and a helper, and is run from another folder."""
    folder = tmp_path / "my {study} é"
    folder.mkdir()
    notebook = jupytext.reads(PLAIN, "py:percent")
    notebook.metadata.kernelspec = {"name": "absent", "display_name": "?", "language": "python"}
    jupytext.write(notebook, folder / "plain.ipynb")
    (folder / "helper.py").write_text("centre = 10")
    monkeypatch.chdir(tmp_path)
    settings = {"notebook": f"{folder.name}/plain.ipynb", "replicates": 4}
    done = sweep(settings | {"grid": {"sd": np.array([0, 3])}}, jobs=1, block_size=5)

    assert (tmp_path / "results/sweeps/plain/summary.csv").exists()
    failed = done.results[done.results["error"].notna()]
    assert list(failed["sd"]) == [0, 0] and set(failed["error"]) == {"AssertionError: even"}
    good = done.results.drop(failed.index)
    assert good["used"].nunique() == 6
    for row in good.itertuples():
        assert row.draw == np.random.default_rng(int(row.used)).normal(10, 2 * row.sd)
    counts = done.summary.query("metric == 'draw'")[["parameter_sd", "replicates", "failed"]]
    assert counts.to_numpy().tolist() == [[0, 2, 2], [3, 4, 0]]
    assert not done.failures


SURROUNDINGS = """\
# %% tags=["parameters"]
scale = 1

# %% tags=["skip-in-sweep"]
raise RuntimeError

# %%
import sys

import numpy as np
from ipykernel.connect import get_connection_info
from threadpoolctl import threadpool_info

from fdalab.studies import run_replicates

doubled = 2 * scale


def batch(generators):
    ones = np.ones(len(generators))
    return {
        "python": sys.executable,
        "transport": get_connection_info(unpack=True)["transport"],
        "threads": ones * max(pool["num_threads"] for pool in threadpool_info()),
        "doubled": ones * doubled,
        "size": ones * len(generators),
    }


run_replicates(batch, batch=2)

# %%
raise RuntimeError
"""


def test_the_kernels_surroundings_and_batches(tmp_path, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    deep = tmp_path / ("deep" * 30)  # Too long a path for a socket.
    deep.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(deep))
    (tmp_path / "probe.py").write_text(SURROUNDINGS)
    settings = {"notebook": tmp_path / "probe.py", "replicates": 3, "grid": {"scale": [5, 7]}}
    results = sweep(settings, out=tmp_path / "out", jobs=1).results
    assert set(results["python"]) == {sys.executable}
    assert set(results["transport"]) == {"tcp" if sys.platform == "win32" else "ipc"}
    assert set(results["threads"]) == {1}
    assert list(results["doubled"]) == [10, 10, 10, 14, 14, 14]
    assert list(results["size"]) == [2, 2, 1, 2, 2, 1]


def test_a_dry_run_estimates_the_cost_and_writes_nothing(tmp_path, capsys):
    study = Study(tmp_path, body="time.sleep(0.05)", replicates=100_000)
    assert main(["sweep", str(study.file), "--dry-run", "--out", str(study.out)]) == 0
    said = capsys.readouterr().out
    assert "200,000 replicates of 2 scenarios" in said
    assert float(said.split("about ")[1].split(" h on one core")[0]) >= 2.7  # Sleep never hurries.
    assert len(study.calls()) < 30
    assert not study.out.exists()


def test_a_dry_run_does_not_judge_a_scenario_by_its_first_replicates(tmp_path, monkeypatch):
    monkeypatch.setattr(cost, "_PILOT_SECONDS", 600)
    body = "time.sleep(0.6 * (number == 0)); assert shift == 0 and number > 2, 'unlucky'"
    estimate = estimate_cost(Study(tmp_path, body=body, replicates=30).file, out=tmp_path / "out")
    assert list(estimate["error"]) == ["", "AssertionError: unlucky"]


def test_a_scenario_cannot_use_a_variable_left_by_another(tmp_path):
    study = Study(tmp_path, setup="if shift == 0:\n    scale = 1", body="scale", replicates=2)
    done = sweep(study.file, out=study.out, jobs=1)
    assert [failure.scenario for failure in done.failures] == ["shift=1"]
    assert "'scale' is not defined" in done.failures[0].message


def test_unlisted_files_and_values_that_are_not_finite_are_reported(tmp_path, capsys):
    study = Study(tmp_path, setup='Path("v.csv").read_text()', body='return {"draw": None}')
    (tmp_path / "v.csv").write_text("1")
    assert main(["sweep", str(study.file), "--out", str(study.out), "--jobs", "1"]) == 0
    said = capsys.readouterr()
    assert "names v.csv" in said.err and "draw was not finite 12 times" in said.out

    study.file.write_text('files = ["v.csv"]\n' + study.file.read_text())
    assert not read_plan(study.file).simulation.unlisted_files


def test_a_second_call_of_run_replicates_is_refused(tmp_path):
    study = Study(tmp_path, setup="run_replicates(lambda rng: {'x': 1})", shifts=[0])
    (failure,) = sweep(study.file, out=study.out, jobs=1).failures
    assert "one call of run_replicates" in failure.message
