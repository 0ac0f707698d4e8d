"""Sweeps: run a parameterised notebook over scenarios and replicates, and store the results."""
