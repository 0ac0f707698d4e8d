"""Reproductions: score a paper's tables and figures, and write the report.

Read in this order:

1. ``verdicts``: the rules that turn a printed number and ours into a verdict.
2. ``scorecard``: what a paper's notebook calls, to record its rows, figures and findings.
3. ``record``: reading those back from the executed notebook.
4. ``report``, with the template ``report.html``: the page made from the records.
5. ``papers``: ``reproduce``, which runs the sweeps and the notebooks and then writes the report.
6. ``maintain``: keeping the stored full-scale results up to date.
"""
