"""Store lme4's fits of the EEG data in crossed.json. It needs R. Run from the repository's root:

PYTHONPATH=benchmarks python tests/reference/crossed_fits.py
"""

import json
from pathlib import Path

import numpy as np
from crossed import FORMULAS, lme4

import fdalab

if __name__ == "__main__":
    stored = {}
    for name, formula in FORMULAS.items():
        peer = lme4(formula, fdalab.datasets.eeg())
        kept = {key: np.round(peer[key], 7).tolist() for key in ("criterion", "coef", "se")}
        stored[name] = {"formula": formula} | kept
    Path(__file__).with_name("crossed.json").write_text(json.dumps(stored) + "\n")
