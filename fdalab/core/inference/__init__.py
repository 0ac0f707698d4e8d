"""Bands and tests, from each subject's contribution to an estimate."""
