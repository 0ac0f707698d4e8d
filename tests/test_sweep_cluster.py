"""Sweeps on a real Dask cluster: a scheduler in this process, and workers in their own."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from sweeping import Study, driver, needs_signals, wait_until
from test_sweep_failures import held_study

from fdalab import InputError
from fdalab.studies import SweepError, reproduce, sweep

distributed = pytest.importorskip("distributed")
dask_config = pytest.importorskip("dask.config")
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as made:
        yield made


@pytest.fixture
def address(cluster):
    cluster.wait_for_workers(1)
    return cluster.scheduler_address


def test_workers_give_the_same_numbers_without_the_drivers_files(tmp_path, address):
    (tmp_path / "helper.py").write_text("from deeper import size")
    (tmp_path / "deeper.py").write_text("size = 1")
    (tmp_path / "design.txt").write_text("1")
    setup = """
    import helper

    assert helper.size == int(Path("design.txt").read_text())
    assert not Path("study.toml").exists()
    """
    study = Study(tmp_path, setup=setup)
    study.file.write_text('files = ["design.txt"]\n' + study.file.read_text())
    done = sweep(study.file, out=study.out, scheduler=address)
    study.assert_exact(done.results)
    assert done.manifest["blocks"] == len(list(study.out.glob("notebooks/*/*.ipynb"))) == 2
    assert len(study.calls()) == 12


@needs_signals
def test_a_killed_drivers_kernels_stop(tmp_path, address):
    study, _ = held_study(tmp_path)
    with driver(study.file, "--out", study.out, "--scheduler", address, "--jobs", 1) as process:
        wait_until(lambda: (1, 3) in study.ran())
        process.kill()
    study.wait_for_kernels_to_end()


def test_reproduce_takes_a_scheduler(tmp_path, address, monkeypatch):
    toy = shutil.copytree(Path(__file__).with_name("toy_paper"), tmp_path / "toy")
    monkeypatch.setenv("FDALAB_STUDIES", str(toy))
    with distributed.Client(address, set_as_default=False) as client:
        with distributed.get_task_stream(client) as stream:
            done = reproduce(out=tmp_path / "out", scheduler=address, jobs=1)
        assert len(stream.data) == 1
    assert not done.problems
    assert (done.scorecard["verdict"] != "not run").sum() == 3


@needs_signals
def test_a_worker_is_killed(tmp_path, address):
    study, hold = held_study(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sweep, study.file, out=study.out, scheduler=address, jobs=1)
        try:
            wait_until(lambda: (1, 3) in study.ran())
            worker = psutil.Process(study.calls()[-1][2]).parent()
            assert worker in psutil.Process().children(recursive=True)
            os.kill(worker.pid, signal.SIGKILL)
            wait_until(lambda: study.ran().count((1, 3)) == 2)  # On the worker that replaces it.
        finally:
            hold.unlink()
        study.assert_exact(running.result().results)
    study.wait_for_kernels_to_end()


def test_a_cluster_that_closes_stops_its_kernels_and_the_sweep(tmp_path):
    """The worker is in this process, so nothing but the runner can end its kernel."""
    study, _ = held_study(tmp_path)
    options = {"processes": False, "protocol": "tcp", "n_workers": 1, "threads_per_worker": 1}
    with (
        ThreadPoolExecutor(1) as pool,
        dask_config.set({"distributed.comm.timeouts.connect": "5s"}),
    ):
        with distributed.LocalCluster(**LOCAL, **options) as own:
            running = pool.submit(sweep, study.file, out=study.out, scheduler=own.scheduler_address)
            wait_until(lambda: (1, 3) in study.ran())
        study.wait_for_kernels_to_end()
        with pytest.raises(SweepError, match="Lost the scheduler"):
            running.result()


def test_a_bad_address_is_refused(tmp_path):
    study = Study(tmp_path)
    with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
        sweep(study.file, out=study.out, scheduler="nonsense://")
    assert not study.out.exists()
