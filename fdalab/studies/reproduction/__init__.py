"""Reproductions: score a paper's tables and figures, and write the report."""
