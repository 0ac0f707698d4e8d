"""Confidence bands and tests, written once for every method.

Read in this order:

1. ``bands``: pointwise and simultaneous (joint) bands, from draws of an estimate's error.
2. ``estimate``: one estimated function, with its windows, averages and tests.
3. ``contributions``: robust inference. The draws come from how far each subject moves the estimate.
   ``two_way`` does the same for subjects crossed with items.
4. ``draws``: the papers' own inference. The method supplies the draws.
"""
