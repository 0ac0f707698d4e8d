"""From a formula and a table, or a file, to checked arrays."""
