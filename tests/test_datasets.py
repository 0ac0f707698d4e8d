"""The loaders on the real files and on made ones, and downloads from a local server."""

import hashlib
import os
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal

from fdalab import datasets
from fdalab.data.build import build_curves
from fdalab.datasets import DataUnavailable, accelerometry, download, files
from fdalab.simulate import stand_ins

CONTENT = b"some data\n" * 1000
SHA256 = "sha256:" + hashlib.sha256(CONTENT).hexdigest()
LOADERS = ["canadian_weather", "dti", "eeg", "fmri_pain", "gait", "ndar", "nhanes", "photometry"]
MINUTES = [f"MIN{minute}" for minute in range(1, 1441)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty FDALAB_DATA, beside an empty cache."""
    (tmp_path / "own").mkdir()
    monkeypatch.setenv("FDALAB_DATA", str(tmp_path / "own"))
    monkeypatch.setattr(files, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "own"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        usual = (404 if self.path == "/absent" else 200, None)
        status, wait = self.server.script.pop(0) if self.server.script else usual
        self.send_response(status)
        if wait:
            self.send_header("Retry-After", wait)
        self.send_header("Content-Length", str(len(self.server.content)))
        self.end_headers()
        self.wfile.write(self.server.content[: 100 if self.path == "/cut" else None])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def serve(folder, monkeypatch):
    """Makes a local server the only source there is, and only then allows downloads."""
    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()

    def serve(path="/file", checksum=SHA256, content=CONTENT, script=(), names=("set/file",)):
        """``script`` gives the first answers, as (status, Retry-After)."""
        server.requests, server.content, server.script, server.waits = 0, content, list(script), []
        source = {"url": f"http://127.0.0.1:{server.server_port}{path}", "checksum": checksum}
        monkeypatch.setattr(files, "sources", lambda: dict.fromkeys(names, source))
        monkeypatch.setattr(download, "time", SimpleNamespace(sleep=server.waits.append))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("FDALAB_OFFLINE", "0")
        return server

    yield serve
    server.shutdown()
    server.server_close()


def test_a_download_is_cached_and_a_damaged_copy_replaced(serve):
    server = serve()
    assert files.fetch("set/file").read_bytes() == CONTENT
    files.fetch("set/file").write_bytes(b"damaged")
    assert server.requests == 1
    assert files.fetch("set/file").read_bytes() == CONTENT
    assert server.requests == 2


def test_a_git_blob_checksum(serve):
    # What `echo hello | git hash-object --stdin` prints.
    serve(checksum="git-blob-sha1:ce013625030ba8dba906f756967f9e9ca394464a", content=b"hello\n")
    assert files.fetch("set/file").read_bytes() == b"hello\n"


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"content": b"other data"}, "wrong checksum"),
        ({"checksum": "git-blob-sha1:" + "0" * 40}, "wrong checksum"),
        ({"path": "/cut"}, "failed|wrong checksum"),
        ({"path": "/absent"}, "HTTP 404"),
    ],
)
def test_a_failed_download_leaves_no_file(serve, options, reason):
    server = serve(**options)
    with pytest.raises(DataUnavailable, match=reason):
        files.fetch("set/file")
    assert server.requests == (2 if options == {"path": "/cut"} else 1)
    assert list((files.cache_folder() / "set").iterdir()) == []


def test_a_busy_server_loses_nothing_and_is_given_the_time_it_asks_for(serve, capsys):
    names = [f"set/{k}" for k in range(76)]
    script = [(429, "7"), (503, None), (500, "soon"), (200, None)]
    script += [(503, formatdate(time.time() + 90, usegmt=True)), (200, None)]
    server = serve(names=[*names, "other/file"], script=script + [(429, None), (200, None)] * 74)
    assert all(files.fetch(name).read_bytes() == CONTENT for name in names)
    assert server.waits[:3] == [7, 2, 4] and 30 < server.waits[3] <= 90
    assert server.requests == 76 + len(server.waits) == 154
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and "Downloading set: 100%" in shown and "76/76" in shown


@pytest.mark.parametrize(
    ("script", "waits", "reason"),
    [([(503, None)] * 6, [1, 2, 4, 8, 16], "HTTP 503"), ([(429, "3600")], [], "3600 seconds")],
)
def test_giving_up_says_what_to_do_and_the_next_run_resumes(serve, script, waits, reason):
    server = serve(names=["gait/a", "gait/b", "gait/c"], script=[(200, None), *script])
    message = rf"^gait/b .*http://127.*{reason}.*again resumes.*stand_ins.simulate\('gait'\)"
    with pytest.raises(DataUnavailable, match=message):
        files.fetch("gait/a")
    assert server.waits == waits
    server.requests = 0
    assert files.fetch("gait/c").read_bytes() == CONTENT and server.requests == 2


def test_a_download_has_the_rights_of_any_new_file(serve):
    serve()
    path = files.fetch("set/file")
    path.with_name("usual").touch()
    assert path.stat().st_mode == path.with_name("usual").stat().st_mode


@pytest.mark.parametrize("held", [CONTENT, b"damaged"], ids=["whole", "damaged"])
def test_a_target_that_another_process_has_open(serve, monkeypatch, held):
    def replace_as_on_windows(path, target):
        if target.name == "file":
            target.write_bytes(held)  # the other process has just put it there
            raise PermissionError(13, "Access is denied")
        os.replace(path, target)
        return target

    server = serve()
    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    assert files.fetch("set/file").read_bytes() == files.fetch("set/file").read_bytes() == CONTENT
    assert server.requests == 1


def test_downloading_what_a_notebook_will_load(serve):
    names = ["dti/a", "ndar/a", "gait/a", "fmri_pain/a", "fmri_pain/realdata.Rdata"]
    serve(names=names, script=[(404, None)])
    files.download_for("# no gait here\nfrom fdalab.datasets import dti, ndar, fmri_pain")
    cache = files.cache_folder()
    assert [name for name in names if (cache / name).exists()] == ["ndar/a", "fmri_pain/a"]


def test_nothing_is_requested_when_offline_or_when_the_user_has_the_file(
    serve, folder, monkeypatch
):
    server = serve()
    with monkeypatch.context() as offline, pytest.raises(DataUnavailable, match="FDALAB_OFFLINE"):
        offline.setenv("FDALAB_OFFLINE", "1")
        files.fetch("set/file")
    (folder / "set").mkdir()
    (folder / "set/file").write_bytes(b"my own")
    assert files.fetch("set/file").read_bytes() == b"my own"
    assert server.requests == 0


@pytest.mark.parametrize("name", LOADERS)
def test_a_loader_without_files_gives_the_reason(folder, name):
    with pytest.raises(DataUnavailable, match=f"^{name}/.*FDALAB_OFFLINE.*FDALAB_DATA"):
        getattr(datasets, name)()


def test_a_file_that_will_not_parse_is_unavailable(folder):
    (folder / "photometry").mkdir()
    (folder / "photometry/binary.csv").write_text("a,b\n1,2\n")
    with pytest.raises(DataUnavailable, match=r"photometry/binary\.csv cannot be read"):
        datasets.photometry()


def test_nhanes_from_made_count_files(folder, monkeypatch):
    """Only person 1 of each wave qualifies, with days 1, 3 and 5; each other fails one rule."""
    (folder / "nhanes").mkdir()
    counts = np.random.default_rng(0).choice([0, 99, 100, 500, np.nan], (25, 1440))
    worn = np.tile(np.arange(1440) < 600, (25, 1)).astype(float)
    worn[[1, 5, 6, 7], 0] = 0, 0, 0, np.nan  # 599 minutes: once for person 1, thrice for person 2
    for wave, first in (("C", 0), ("D", 10)):
        people = {"SEQN": np.arange(1, 6) + first, "RIDAGEEX": [217.0, 300, 216, 360, 300]}
        people["BMI"] = [20, 20, 20, 20, np.nan]
        people["Gender"] = pd.Categorical(["Female" if first else "Male"] * 5, ["Male", "Female"])
        days = pd.DataFrame({"SEQN": np.repeat(people["SEQN"], 5), "PAXCAL": 1, "PAXSTAT": 1})
        days["WEEKDAY"] = np.tile([7, 1, 2, 3, 1], 5)
        days.loc[3, "PAXCAL" if first else "PAXSTAT"] = 2
        tables = {
            "Covariate": pd.DataFrame(people),
            "Flags": days.join(pd.DataFrame(worn, columns=MINUTES)),
            "PAXINTEN": days.join(pd.DataFrame(counts, columns=MINUTES)),
        }
        for kind, table in tables.items():
            rdata.write_rda(folder / f"nhanes/{kind}_{wave}.rda", {f"{kind}_{wave}": table})

    table = datasets.nhanes()
    assert table.attrs == {"sample": "full", "note": "NHANES 2003-06: 2 people, 6 days"}
    assert table["id"].tolist() == [1] * 3 + [11] * 3
    assert table["day"].tolist() == [1, 3, 5] * 2
    assert table["weekday"].tolist() == ["Saturday", "Monday", "Sunday"] * 2
    assert table["sex"].tolist() == ["male"] * 3 + ["female"] * 3
    active = np.isin(counts, [100, 500]) & (np.arange(1440) < 600)
    assert_array_equal(table.filter(like="active_"), active[[0, 2, 4] * 2])

    # The parsed table is cached, until the cached copy is damaged or a file changes.
    parsed, days = [], accelerometry._wave("C")
    monkeypatch.setattr(accelerometry, "_wave", lambda wave: parsed.append(wave) or days)
    pd.testing.assert_frame_equal(datasets.nhanes(), table)
    assert not parsed
    (stored,) = (files.cache_folder() / "nhanes").iterdir()
    stored.write_bytes(stored.read_bytes()[:-100])
    assert len(datasets.nhanes()) == 6 and len(parsed) == 2
    (folder / "nhanes/Flags_D.rda").write_bytes(b"other")
    assert len(datasets.nhanes()) == 6 and len(parsed) == 4


@pytest.mark.real_data
@pytest.mark.parametrize(("name", "curves"), [("gait", "force_"), ("eeg", "Fz_"), ("eeg", "Oz_")])
def test_a_stand_in_resembles_the_real_table(name, curves):
    real, made = getattr(datasets, name)(), stand_ins.simulate(name, seed=0)
    assert real.dtypes.equals(made.dtypes) and len(real) == len(made)
    real, made = real.filter(like=curves), made.filter(like=curves)
    assert real.mean().corr(made.mean()) > 0.75
    assert made.std().mean() == pytest.approx(real.std().mean(), rel=0.3)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "covariates", "rows", "subjects", "curves"),
    [
        ("dti", "id visit years case sex pasat", 382, 142, {"cca": (93, 93), "rcst": (55, 55)}),
        ("ndar", "id sex age", 416, 253, {"fa": (45, 48.9706)}),
        ("fmri_pain", "id hot rating", 943, 20, {"bold": (23, 44)}),
        ("gait", "id trial pace speed", 600, 10, {"force": (101, 100)}),
        ("eeg", "id item memory frequency length", 4260, 10, {"Oz": (38, 296.875)}),
        ("photometry", "id session trial cs", 690, 7, {"photometry": (125, 125)}),
        ("canadian_weather", "station year precipitation", 1178, 38, {"temperature": (365, 365)}),
    ],
)
def test_the_real_tables(name, covariates, rows, subjects, curves):
    table = getattr(datasets, name)()
    assert [column for column in table if "_" not in column] == covariates.split()
    assert (len(table), table.iloc[:, 0].nunique()) == (rows, subjects)
    for curve, (points, end) in curves.items():
        grid = build_curves(curve, table)[0].grid
        assert (len(grid), grid[-1]) == (points, end)
    if "sex" in table:
        assert table["sex"].cat.categories.tolist() == ["male", "female"]
    if name == "dti":
        assert table.filter(like="cca_").notna().all(axis=1).sum() == 376
        assert table.loc[table["case"] == 0, "pasat"].isna().all()
    if name == "gait":
        speeds = table.groupby("pace", observed=True)["speed"].mean().round(2)
        assert list(speeds.items()) == [("slow", 1.09), ("normal", 1.44), ("fast", 1.95)]
        assert table["speed"].corr(table.filter(like="force_").max(axis=1)) > 0.7
    if name == "eeg":
        assert table["item"].nunique() == 426 and table.notna().all(axis=None)
    if name == "ndar":
        assert table.loc[table["sex"] == "male", "id"].nunique() == 126
        assert (table["id"].value_counts() > 1).sum() == 116
    if name == "canadian_weather":
        daily = table.filter(like="temperature_")
        assert 190 < daily.mean().argmax() < 215 and -60 < daily.min(axis=None) < -40
        assert table["precipitation"].min() > 100


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:Using NHANES")
def test_the_nhanes_selection_is_the_papers():
    first, second = (accelerometry.select_days(wave)[0] for wave in "CD")
    both = pd.concat([first, second])
    assert (both["SEQN"].nunique(), len(both)) == (1680, 8765)
    table = datasets.nhanes()
    expected = both if table.attrs["sample"] == "full" else second
    assert_array_equal(table[["id", "day"]], expected[["SEQN", "DAY"]])
    assert table["weekday"].cat.categories[0] == "Sunday"


def test_the_half_sample_says_what_it_is(folder):
    (folder / "nhanes").mkdir()
    days = pd.DataFrame({"SEQN": 5, "DAY": [1, 2], "WEEKDAY": 1, "Gender": "Male", "age": 20.0})
    days = days.join(pd.DataFrame([[99] * 1440, [100] * 1440], columns=MINUTES))
    days.to_csv(folder / "nhanes/age18_30_wave_2005_2006.csv.gz", index=False)
    with pytest.warns(UserWarning, match="half of the paper's sample.*PAXINTEN_C"):
        table = datasets.nhanes()
    assert table.attrs["sample"] == "half" and "2005-06 only" in table.attrs["note"]
    assert table.filter(like="active_").sum(axis=1).tolist() == [0, 1440]
