"""Use each dependency once: every method, a figure, a file, and a sweep with its notebooks."""

from pathlib import Path

import numpy as np
import pandas as pd

import fdalab
from fdalab.simulate import cui2022, kong2024, ma2018
from fdalab.studies import bundle, pick, sweep

study = cui2022.simulate(subjects=30, seed=1)
table = pd.DataFrame(study.data["y"], columns=[f"y_{k}" for k in range(len(study.grid))])
table.assign(id=study.data["id"], x=study.data["x"]).to_excel("curves.xlsx", index=False)
for method in (fdalab.fui, fdalab.fmem, fdalab.famm, fdalab.wfmm):
    fit = method("y ~ x + (1 | id)", fdalab.read("curves.xlsx"), grid=study.grid)
    assert np.corrcoef(fit.coef["x"], study.coef["x"])[0, 1] > 0.9, fit
    assert fit.test("x").pvalue < 0.05 and str(fit)
    fit.plot().savefig("fit.png")


def mean(x1, x2, beta1, beta2):
    return 1 - 2.5 * np.exp(-np.exp(x1 * beta1 + x2 * beta2))


growth, scalar = kong2024.simulate(model=3, seed=1).data, ma2018.simulate(seed=1).data
for fit in (
    fdalab.fnmem("y", mean, growth, group="id", start={"beta1": 0.5, "beta2": 0.5}),
    fdalab.sofr_fpca("y ~ z + x + (0 + z + x || id)", scalar),
    fdalab.sofr_spline("y ~ z + x + (1 | id)", scalar),
):
    assert np.isfinite(fit.bands()["joint_upper"]).all() and str(fit)

done = sweep(bundle.root() / "simulations" / "example.toml", out="sweep", preset="quick", jobs=2)
coverage = pick(done.summary, "coverage", method="subjects", correlation=0.6, effect=0.0)
assert not done.failures and coverage["replicates"] == 100 and coverage["mean"] > 0.85
notebooks = [path.read_text() for path in Path("sweep").glob("notebooks/*/*.ipynb")]
assert len(notebooks) == len(done.manifest["scenarios"])
assert all("injected-parameters" in text and "image/png" in text for text in notebooks)
