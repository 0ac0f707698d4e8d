# %% tags=["parameters"]
n = 10

# %%
from fdalab.studies import run_replicates


def one_replicate(rng, n):
    mean = rng.standard_normal(n).mean()
    return {"estimate": mean, "coverage": abs(mean) * n**0.5 < 1.96}


run_replicates(one_replicate)
