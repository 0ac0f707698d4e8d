"""Sweeps on small machines: few open files, a container's limits, and files held open."""

import os
import shlex
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from sweeping import Study

from fdalab.studies import files, read_summary, sweep
from fdalab.studies.sweeps import machine

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX limits and rights")

LIMITED = """
import resource, sys
from fdalab.studies.sweeps import machine

resource.setrlimit(resource.RLIMIT_NOFILE, (256, {hard}))
machine.cpu_quota, machine.free_memory = lambda: None, lambda: 2**40
"""
# No replicate ends until twelve kernels are running.
TOGETHER = """
for _ in range(3000):
    if len(Path(log.name).read_text().splitlines()) < 12:
        time.sleep(0.1)
"""


def limited(hard, code, *arguments):
    command = [sys.executable, "-c", LIMITED.format(hard=hard) + code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True)


@posix
def test_twelve_jobs_finish_at_256_open_files(tmp_path):
    study = Study(tmp_path, body=TOGETHER, replicates=12, shifts=[0])
    code = "from fdalab.cli import main; sys.exit(main())"
    run = limited(1024, code, "sweep", study.file, "--out", study.out, "--jobs", 12)
    assert not [line for line in run.stderr.splitlines() if line and "replicates" not in line]
    assert len({pid for _, _, pid in study.calls()}) == 12
    study.assert_exact(sweep(study.file, out=study.out).results)
    assert len(study.calls()) == 12  # So that second sweep only read the first one's blocks.


@posix
def test_a_limit_that_cannot_be_raised_caps_the_jobs():
    run = limited(256, "print(machine.usable_jobs(12))")
    assert (
        run.stdout == "4\n" and "4 of 12 jobs at once, because of the limit on open" in run.stderr
    )


GIB = 2**30
CONTAINERS = {
    "version 2, limits on a parent": {
        "membership": "0::/hub/student\n",
        "hub/cpu.max": "150000 100000\n",
        "hub/memory.max": f"{GIB}\n",
        "hub/memory.stat": f"anon {GIB // 2}\nfile {GIB // 2}\n",
        "hub/student/cpu.max": "max 100000\n",
        "hub/student/memory.max": "max\n",
    },
    "version 1, the host's path not visible": {
        "membership": "4:memory:/docker/abc\n1:cpu,cpuacct:/docker/abc\n",
        "cpu,cpuacct/cpu.cfs_quota_us": "150000\n",
        "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        "memory/memory.limit_in_bytes": f"{GIB}\n",
        "memory/memory.stat": f"total_cache {GIB // 2}\ntotal_rss {GIB // 2}\n",
    },
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_containers_limits_cap_the_jobs(tmp_path, monkeypatch, capsys, name):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert (machine.cpu_quota(), machine.cores()) == (None, 64)
    for file, text in CONTAINERS[name].items():
        files.write(tmp_path / file, text)
    assert (machine.cores(), machine.free_memory()) == (2, GIB // 2)
    assert machine.usable_jobs(None) == 1 and "the free memory" in capsys.readouterr().err
    monkeypatch.setattr(machine, "KERNEL_BYTES", 1)
    assert machine.usable_jobs(None) == 2 and not capsys.readouterr().err
    assert machine.usable_jobs(8) == 2 and "CPU quota" in capsys.readouterr().err


def hold_open(monkeypatch, path, tries=10**9):
    """As on Windows, where a file that is open can be neither replaced nor removed."""
    left = iter(range(tries))

    def refusing(action):
        def refuse(*paths, **options):
            if path in map(Path, paths) and next(left, None) is not None:
                raise PermissionError(13, "Access is denied")
            return action(*paths, **options)

        return refuse

    monkeypatch.setattr(files, "_WAITS", (0, 0, 0))
    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, monkeypatch):
    hold_open(monkeypatch, tmp_path / "a.csv", tries=2)
    files.write(tmp_path / "a.csv", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "new")]


def test_a_summary_that_stays_open_stops_nothing_and_is_not_read_stale(
    tmp_path, monkeypatch, capsys
):
    study = Study(tmp_path)
    sweep(study.file, out=study.out, jobs=1)
    with monkeypatch.context() as patch:
        hold_open(patch, study.out / "summary.csv")
        sweep(study.file, out=study.out, replicates=2)
    assert "its new content is in summary.new.csv" in capsys.readouterr().err
    assert list(read_summary(study.out)["replicates"]) == [2, 2]
    assert list(read_summary(study.out / "earlier" / "1")["replicates"]) == [6, 6]

    sweep(study.file, out=study.out, replicates=2)
    assert not (study.out / "summary.new.csv").exists()
    assert list(read_summary(study.out)["replicates"]) == [2, 2]


@posix
def test_results_have_the_rights_of_any_new_file(tmp_path):
    study, before = Study(tmp_path, shifts=[0]), os.umask(0o022)
    try:
        sweep(study.file, out=study.out, jobs=1)
    finally:
        os.umask(before)
    rights = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in study.out.rglob("*")}
    assert rights == {(True, 0o755), (False, 0o644)}


def test_paths_are_quoted_for_the_systems_shell(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert shlex.split(files.quoted("Ann's $lessons")) == ["Ann's $lessons"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert files.quoted(r"C:\My lessons") == r'"C:\My lessons"'
