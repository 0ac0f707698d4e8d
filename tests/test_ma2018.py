"""The application of the reproduction, driven by a made-up table of regions."""

from pathlib import Path

import numpy as np
import pandas as pd
import rdata

NOTEBOOK = Path(__file__).parents[1] / "reproduce" / "ma2018.py"


def made_up_region(region, slope_sd):
    rng, seconds = np.random.default_rng(region), np.arange(0, 46, 2)
    ids, hot = np.repeat(np.arange(1, 21), 12), rng.integers(2, size=240)
    scores = rng.standard_normal((240, 2))
    shapes = np.array([np.sin(seconds / 7), np.cos(seconds / 7)])
    slopes = 1 + slope_sd * rng.standard_normal((20, 2))
    rating = hot + (scores * slopes[ids - 1]).sum(axis=1) + rng.standard_normal(240)
    bold = pd.DataFrame(scores @ shapes + 0.1 * rng.standard_normal((240, 23)), columns=seconds)
    return bold.add_prefix("bold_").assign(region=region, id=ids, hot=hot, rating=rating)


def verdicts_of(folder, regions_file=None):
    """Run the notebook with no sweeps, so that only the application is scored."""
    source = NOTEBOOK.read_text().replace("regions_file = None", f"regions_file = {regions_file!r}")
    source = source.replace("summaries = None", f"summaries = {str(folder)!r}")
    variables = {}
    exec(source.replace("range(60)", "range(2)"), variables)
    return variables["card"].rows.groupby("item")["verdict"].agg(list)


def test_a_users_regions_are_analysed_and_judged(tmp_path):
    file = tmp_path / "regions.csv"
    spreads = {1: 1.0, 2: 0.0, 3: 0.0, 4: 0.0, 10: 1.0, 19: 1.0}
    pd.concat([made_up_region(*pair) for pair in spreads.items()]).to_csv(file, index=False)
    verdicts = verdicts_of(tmp_path, str(file))
    assert verdicts["Table 2"] == ["differs"] * 9  # these are not the paper's ratings
    assert verdicts["Section 6"] == ["agrees"] * 2
    assert verdicts["Figure 3"] == ["agrees"]
    assert verdicts["Table 1"] == ["not run"]


def test_the_authors_file_is_used_when_it_is_there(tmp_path, monkeypatch):
    """Every region has the same curves here, so all are significant and not about half."""
    one = made_up_region(1, 1.0).drop(columns="region").astype(float)
    one.columns = [*(f"score{k}" for k in range(1, 24)), "ID", "temp", "rating"]
    (tmp_path / "fmri_pain").mkdir()
    table = pd.concat([one] * 21, ignore_index=True)
    rdata.write_rda(tmp_path / "fmri_pain" / "realdata.Rdata", {"center_whole_fmri": table})
    monkeypatch.setenv("FDALAB_DATA", str(tmp_path))
    verdicts = verdicts_of(tmp_path)
    assert verdicts["Table 2"] == ["differs"] * 9
    assert verdicts["Section 6"] == ["differs", "agrees"]
    assert verdicts["Figure 5"] == ["agrees"]
