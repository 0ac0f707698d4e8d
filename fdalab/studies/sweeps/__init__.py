"""Sweeps: run a parameterised notebook over scenarios and replicates, and store the results.

The *driver* is the process that calls ``sweep``. It deals out *blocks* of replicates, and each
block runs in a Jupyter *kernel* of its own. Start with ``runner``, which calls the rest in this
order:

1. Plan. ``notebook`` reads the notebook without running it, and ``plan`` expands the sweep file
   into scenarios.
2. Deal. ``schedule`` cuts the missing replicates into blocks, for the ``workers`` of a cluster or
   of this ``machine``. ``cost`` is the dry run.
3. Run. ``block`` sends one block's orders and collects the reports, whose types are in
   ``messages``. ``kernel`` and ``launch`` start the kernel with papermill.
4. In the kernel. ``inside`` follows the orders and runs the notebook's ``cells``. ``replicates``
   gives each replicate its random numbers, and ``rows`` collects what it returns.
5. Store. ``folder`` files the blocks under their ``provenance``, with each scenario's ``executed``
   notebook, and ``summaries`` makes the tables.
"""
