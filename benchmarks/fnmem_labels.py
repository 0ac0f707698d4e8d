"""How often ``fnmem`` finds an effect of a made-up label in the real NDAR curves. 5% is right."""

import sys

import numpy as np
import pandas as pd

import fdalab

START = {"asymptote": 0.6, "difference": 0.0, "initial": 0.4, "rate": 0.8}


def growth(age, label, asymptote, difference, initial, rate):
    return asymptote + difference * label + (initial - asymptote) * np.exp(-rate * age)


def one_run(scans: pd.DataFrame, children: int, by: str, seed: int) -> dict[str, float]:
    """Draw some children, and label half of them or half of their scans."""
    rng = np.random.default_rng([seed, children, by == "child"])
    own = scans[scans["id"].isin(rng.choice(scans["id"].unique(), children, replace=False))]
    unit = pd.factorize(own["id"])[0] if by == "child" else np.arange(len(own))
    own = own.assign(label=rng.permutation(unit.max() + 1)[unit] % 2)
    # The mean is linear in the random parameter, so one node is exact.
    options = {"random": "asymptote", "nodes": 1, "tolerance": 0.01, "draws": 500, "seed": rng}
    try:
        robust = fdalab.fnmem("fa", growth, own, group="id", start=START, **options)
    except fdalab.InputError:
        return {"refused": 1.0}
    found = {"refused": 0.0, "flagged": robust.pointwise.coef.isna().any(axis=1).mean()}
    for name, fit in (("robust", robust), ("published", robust.update(inference="published"))):
        band = fit.bands().query("term == 'difference'")
        found[f"{name} band"] = float((band["joint_lower"] * band["joint_upper"] > 0).any())
        found[f"{name} test"] = float(fit.test("difference").pvalue < 0.05)
        found[f"{name} width"] = (band["joint_upper"] - band["joint_lower"]).mean()
    return found


if __name__ == "__main__":
    runs, scans = int(sys.argv[1]) if sys.argv[1:] else 200, fdalab.datasets.ndar()
    scans = scans[scans.groupby("id")["id"].transform("size") > 1]
    for children, by in ((60, "child"), (60, "scan")):
        table = pd.DataFrame([one_run(scans, children, by, seed) for seed in range(runs)])
        print(f"{children} children, labelled by {by}, {runs} runs:")
        print(table.mean().round(4).to_string(), flush=True)
