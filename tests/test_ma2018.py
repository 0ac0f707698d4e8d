"""The application of the reproduction, driven by a made-up table of regions."""

from pathlib import Path

import numpy as np
import pandas as pd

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


def test_a_users_regions_are_analysed_and_judged(tmp_path):
    file = tmp_path / "regions.csv"
    spreads = {1: 1.0, 2: 0.0, 3: 0.0, 4: 0.0, 10: 1.0, 19: 1.0}
    pd.concat([made_up_region(*pair) for pair in spreads.items()]).to_csv(file, index=False)
    source = NOTEBOOK.read_text().replace("regions_file = None", f"regions_file = {str(file)!r}")
    variables = {}
    exec(source.replace("summaries = None", f"summaries = {str(tmp_path)!r}"), variables)

    verdicts = variables["card"].rows.groupby("item")["verdict"].agg(list)
    assert verdicts["Table 2"] == ["differs"] * 9  # these are not the paper's ratings
    assert verdicts["Section 6"] == ["agrees"] * 2
    assert verdicts["Figure 3"] == ["agrees"]
    assert verdicts["Table 1"] == ["not run"]
