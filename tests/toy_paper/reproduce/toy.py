# %% [markdown]
# # A made-up paper about the sample mean, with one wrong number

# %% tags=["parameters"]
summaries = None
heights_file = None

# %%
from pathlib import Path

from matplotlib.figure import Figure

from fdalab.datasets import DataUnavailable
from fdalab.studies import Scorecard, boxes

card = Scorecard(
    "toy", title="The <b>mean</b>", citation="Nobody (1900).", replicates=400, summaries=summaries
)

# %%
with card.item("Figure 1", "Estimates") as item:
    rows = card.summary("mean").query("metric == 'estimate'")
    figure = Figure(figsize=(4, 3))
    figure.subplots().bxp(boxes(rows, label="n"))
    item.figure(figure, "Estimates by sample size")
    worst = (rows["mean"].abs() / rows["mc_se"]).max()
    item.claim("=bias is under 4 s.e.", worst < 4, ours=worst, replicates=rows["replicates"].min())

# %% [markdown]
# **In the paper.** Intervals cover
# as they should.

# %%
with card.item("Table 1", "Coverage and spread") as item:
    both = item.compare(card.published("table1"), card.summary("mean"), "{metric}, n = {n}")
    item.table(both.pivot(index="n", columns="metric", values=["published", "ours"]), "Both")
    card.finding(f"Rows of Table 1 that are <wrong>: {(both['verdict'] == 'differs').sum()}.")

# %%
with card.item("Table 2", "Heights") as item:
    if heights_file is None:
        raise DataUnavailable("The heights are private.")
    item.number("mean height", "1.70", float(Path(heights_file).read_text()))

# %%
card
