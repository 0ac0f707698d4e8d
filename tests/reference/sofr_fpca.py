"""Regenerate sofr_fpca.json with lme4 and RLRsim: python tests/reference/sofr_fpca.py"""

import json
import sys
from pathlib import Path

import fdalab
from fdalab.simulate.ma2018 import simulate

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "benchmarks"))
from harness import run_r  # noqa: E402

DRAWS = 200_000
# The simulator's options, the number of components, and the step between rows left out.
CASES = [
    ({"subjects": 20, "visits": 20, "slope_variance": 0.1, "seed": 1}, 3, 0),
    ({"subjects": 50, "visits": 20, "slope_variance": 0.1, "signal_to_noise": 3, "seed": 2}, 3, 0),
    ({"subjects": 8, "visits": 9, "slope_variance": 1.2, "signal_to_noise": 3, "seed": 3}, 3, 7),
    ({"subjects": 15, "visits": 12, "slope_variance": 0.2, "seed": 4}, 1, 5),
    ({"subjects": 8, "visits": 9, "seed": 3}, 3, 0),
    ({"subjects": 12, "visits": 10, "seed": 5}, 3, 0),
]
SCRIPT = """
set.seed(1)
control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
found <- three_fits_and_test(rotate(table), %d, control)
scores <- paste(grep("^a", names(table), value = TRUE), collapse = " + ")
fit <- function(random) {
  lme4::lmer(as.formula(paste("y ~ z +", scores, "+", random)), table, control = control)
}
unequal <- fit(paste("(0 + z +", scores, "|| id)"))
correlated <- fit(paste("(z | id) + (0 +", scores, "|| id)"))
result <- list(
  statistic = found$statistic, pvalue = found$pvalue,
  deviance = lapply(list(equal = found$full, none = found$null, unequal = unequal), lme4::REMLcrit),
  correlated = lme4::REMLcrit(correlated),
  coef = unname(lme4::fixef(unequal)), se = unname(sqrt(diag(as.matrix(vcov(unequal))))),
  variances = as.data.frame(lme4::VarCorr(unequal))$vcov, fitted = unname(head(fitted(unequal), 12))
)
"""


def main() -> None:
    stored = []
    for options, components, step in CASES:
        data = simulate(**options).data
        data = data.drop(data.index[::step]) if step else data
        found = fdalab.sofr_fpca("y ~ x", data, components=components).components["x"]
        scores = found.scores.add_prefix("a")
        script = (HERE / "sofr_fpca_test.R").read_text() + SCRIPT % DRAWS
        found = run_r(script, table=data[["id", "y", "z"]].join(scores))
        stored.append(
            {"options": options, "components": components, "step": step, "draws": DRAWS} | found
        )
    (HERE / "sofr_fpca.json").write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
