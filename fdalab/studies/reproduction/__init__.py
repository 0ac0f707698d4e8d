"""Reproductions: score a paper's tables and figures, and write the report.

Read in this order:

1. ``verdicts``: the rules that judge a printed number, a claim, and a table as a whole.
2. ``headline``: the rule that turns an item's rows into its one verdict.
3. ``scorecard`` and ``item``: what a paper's notebook calls, to record rows, figures and findings.
4. ``record``: how those are written into the executed notebook, and read back.
5. ``report``, with ``pictures`` and the template ``report.html``: the page made from the records.
6. ``papers``: ``reproduce``, which runs the sweeps and the notebooks and then writes the report.
7. ``maintain``, with ``rerun``: keeping the stored full-scale results up to date.
"""
