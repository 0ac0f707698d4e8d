"""The loader of all 21 regions, on made-up files with the layout of the authors' script."""

import numpy as np
import pandas as pd
import pytest
import rdata

from fdalab.datasets import DataUnavailable, fmri_regions

SCORES = [f"score{k}" for k in range(1, 24)]


def authors_table(temp=(0.0, 1.0)):
    rng = np.random.default_rng(0)
    heat = pd.Categorical(temp * 6) if "hot" in temp else temp * 6
    trials = pd.DataFrame({"ID": np.repeat([1.0, 2.0, 3.0], 4), "temp": heat})
    rows = pd.concat([trials.assign(rating=rng.normal(300, 50, 12))] * 21, ignore_index=True)
    return rows.join(pd.DataFrame(rng.normal(size=(len(rows), 23)), columns=SCORES))


def load(raw, folder, monkeypatch):
    (folder / "fmri_pain").mkdir()
    others = {"pvalue_21": np.linspace(0, 1, 21), "test_21": [{"p.value": 0.5}] * 21}
    rdata.write_rda(folder / "fmri_pain" / "realdata.Rdata", others | {"center_whole_fmri": raw})
    monkeypatch.setenv("FDALAB_DATA", str(folder))
    return fmri_regions()


@pytest.mark.parametrize("temp", [(0.0, 1.0), (44.3, 48.3), ("warm", "hot")])
def test_the_rows_are_split_into_regions(temp, tmp_path, monkeypatch):
    raw = authors_table(temp)
    found = load(raw, tmp_path, monkeypatch)
    assert list(found.columns[:6]) == ["region", "id", "hot", "rating", "bold_0", "bold_2"]
    tenth = found[found["region"] == 10]
    assert tenth["hot"].tolist() == [0, 1] * 6
    np.testing.assert_array_equal(tenth.loc[:, "bold_0":"bold_44"], raw.loc[108:119, SCORES])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw.sort_values("ID", ignore_index=True), "id does not repeat in 21 blocks"),
        (lambda raw: raw.assign(temp=raw["ID"]), "temp has 3 values"),
        (lambda raw: raw.drop(columns="score23"), "score23"),
    ],
)
def test_another_layout_is_refused(change, message, tmp_path, monkeypatch):
    with pytest.raises(DataUnavailable, match=message):
        load(change(authors_table()), tmp_path, monkeypatch)
