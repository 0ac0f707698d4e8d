# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How many subjects do I need?
#
# The pilot is the gait data: ten people who each walked at three paces. We plan a study of how the
# force under the foot differs between fast and slow walking, and want to find a change as small as
# `height` around a quarter of the way through the stance. `fdalab.power` makes new studies from the
# pilot's own walkers, plants that change, and counts how often the default test finds it.
#
# To plan a study of your own, copy this notebook and `power.toml`, and change the cell that fits
# the pilot. List your data file in the sweep file, as `files = ["pilot.csv"]`. Then run
# `fdalab sweep power.toml`, with `--scheduler ADDRESS` on a cluster.

# %% tags=["parameters"]
subjects = 12
height = 0.1  # of the effect; the force itself peaks at about 2
statistic = "max"
first = 0  # the window that is tested, in per cent of stance
last = 100
studies = 50  # in one replicate of the sweep

# %%
import numpy as np

import fdalab
from fdalab.simulate.stand_ins import real_or_simulated
from fdalab.studies import run_replicates

pilot, source = real_or_simulated("gait")
fit = fdalab.fui("force ~ pace + (pace | id)", pilot)
term, stance = "pace[fast]", fit.coef.index.to_numpy()
effect = height * np.exp(-(((stance - 25) / 10) ** 2) / 2)

# %% [markdown]
# Each call of `power` first prepares the pilot, which takes longer than a study does. So one
# replicate is a batch of studies. The mean of the replicates is the power, and the sweep's `mc_se`
# is its Monte Carlo standard error.


# %%
def one_replicate(rng, subjects, statistic, first, last, studies):
    table = fdalab.power(
        fit, term, subjects, effect, studies, window=(first, last), statistic=statistic, seed=rng
    )
    return {"power": table["power"].item()}


results = run_replicates(one_replicate)

# %%
# Alt text: the planted effect, a bump at a quarter of the stance, with the tested window shaded.
# The title gives the share of the studies above that found it.
import matplotlib.pyplot as plt

figure, panel = plt.subplots(figsize=(5.5, 2.8), layout="constrained")
panel.axvspan(first, last, color="0.92", label="tested window")
panel.plot(stance, effect, color="#0072B2", label="planted effect")
panel.set(xlabel="stance (%)", ylabel="force, fast less slow")
found = f"{results['power'].mean():.0%} of {studies * len(results)} studies"
panel.set_title(f"{subjects} subjects: found in {found}\npilot: {source}", fontsize="medium")
panel.legend(framealpha=1)
plt.show()
