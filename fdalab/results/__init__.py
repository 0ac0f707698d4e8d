"""Fit objects, with their summaries and plots."""
