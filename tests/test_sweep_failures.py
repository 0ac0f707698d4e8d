"""Whatever stops a sweep, it ends with every replicate exactly once and no kernel running."""

import errno
import json
import os
import signal

import pandas as pd
import pytest
from sweeping import Study, driver, needs_signals, wait_until

from fdalab import InputError
from fdalab.cli import main
from fdalab.studies import SweepError, sweep

pytestmark = needs_signals

# The tenth replicate waits for as long as the file "hold" exists.
HOLD = """
while (shift, number) == (1, 3) and Path({hold!r}).exists():
    time.sleep(0.05)
"""


def held_study(tmp_path):
    hold = tmp_path / "hold"
    hold.touch()
    return Study(tmp_path, body=HOLD.format(hold=str(hold))), hold


def test_the_driver_is_killed(tmp_path):
    study, hold = held_study(tmp_path)
    with driver(study.file, "--out", study.out, "--jobs", 1, "--block-size", 7) as process:
        wait_until(lambda: (1, 3) in study.ran())
        with pytest.raises(InputError, match="Another sweep is writing"):
            sweep(study.file, out=study.out)
        process.send_signal(signal.SIGKILL)
    study.wait_for_kernels_to_end()
    hold.unlink()
    before = len(study.calls())
    study.assert_exact(sweep(study.file, out=study.out, jobs=1).results)
    assert [call[:2] for call in study.calls()[before:]] == [(1, k) for k in range(1, 6)]


def test_ctrl_c_keeps_what_a_running_block_had_finished(tmp_path):
    study, hold = held_study(tmp_path)
    with driver(study.file, "--out", study.out, "--jobs", 1) as process:
        wait_until(lambda: (1, 3) in study.ran())
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert "Run the same command to resume" in said and "Traceback" not in said
    study.wait_for_kernels_to_end()
    hold.unlink()
    study.assert_exact(sweep(study.file, out=study.out, jobs=1).results)
    assert [number for shift, number in study.ran() if shift == 0] == list(range(6))


def test_a_kernel_dies_once(tmp_path):
    body = """
    if (shift, number) == (1, 3) and not Path("died").exists():
        Path("died").touch()
        os.kill(os.getpid(), 9)
    """
    study = Study(tmp_path, body=body)
    done = sweep(study.file, out=study.out, jobs=1)
    assert (tmp_path / "died").exists() and not done.failures
    study.assert_exact(done.results)
    study.wait_for_kernels_to_end()


def test_failing_scenarios_are_reported_and_the_others_finish(tmp_path, capsys):
    setup = 'assert shift != 0, "bad set-up"'
    body = """
    if shift == 1:
        os.kill(os.getpid(), 9)
    if shift == 2 or (shift, number) == (4, 1):
        raise ValueError("bad draw")
    if shift == 3:
        import absent_package
    """
    study = Study(tmp_path, setup=setup, body=body, replicates=3, shifts=range(5))
    assert main(["sweep", str(study.file), "--out", str(study.out), "--jobs", "1"]) == 1
    lines = [
        line for line in capsys.readouterr().err.splitlines() if line.startswith(("Sc", "  S"))
    ]
    assert lines[::2] == [
        "Scenario shift=0 failed: AssertionError: bad set-up",
        "Scenario shift=1 failed: the kernel died, 3 times in a row",
        "Scenario shift=2 failed: every replicate failed (ValueError: bad draw)",
        "Scenario shift=3 failed: ModuleNotFoundError: No module named 'absent_package'",
    ]
    shown = []
    for line in lines[1::2]:
        with open(line.removeprefix("  See "), encoding="utf-8") as file:
            shown.append(str([cell.get("outputs") for cell in json.load(file)["cells"]]))
    assert "bad set-up" in shown[0] and 'raise ValueError("bad draw")' in shown[2]

    summary = pd.read_csv(study.out / "summary.csv")
    assert summary[["shift", "replicates", "failed"]].to_numpy().tolist() == [[4, 2, 1]]
    manifest = json.loads((study.out / "manifest.json").read_text())
    assert not manifest["complete"]
    assert [s["failed"] for s in manifest["scenarios"]] == [0, 0, 3, 0, 1]


def test_a_kernel_that_cannot_start_stops_the_sweep(tmp_path, monkeypatch):
    broken = tmp_path / "broken"
    broken.mkdir()
    (broken / "ipykernel.py").write_text("raise SystemExit('no kernel here')")
    monkeypatch.setenv("PYTHONPATH", str(broken))
    study = Study(tmp_path)
    with pytest.raises(SweepError, match="the kernel did not start: no kernel here"):
        sweep(study.file, out=study.out, jobs=1)


def test_a_full_disk_loses_no_finished_block(tmp_path, monkeypatch, capsys):
    study, sync = Study(tmp_path), os.fsync

    def fills_up(descriptor):
        if len(study.calls()) > 6:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        options = ["--out", str(study.out), "--jobs", "1", "--block-size", "6"]
        assert main(["sweep", str(study.file), *options]) == 1
    assert "the disk is full. Finished work is kept" in capsys.readouterr().err
    assert len(list(study.out.glob("blocks/*/*"))) == 1
    study.assert_exact(sweep(study.file, out=study.out, jobs=1).results)
    assert [number for shift, number in study.ran() if shift == 0] == list(range(6))


def test_a_full_disk_under_the_kernel_stops_the_sweep(tmp_path):
    setup = """
    import errno
    import os

    from fdalab.studies.sweeps import inside

    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    inside.print = full
    """
    study = Study(tmp_path, setup=setup)
    with pytest.raises(SweepError, match="the disk is full"):
        sweep(study.file, out=study.out, jobs=1)
