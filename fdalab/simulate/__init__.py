"""One module a paper: its simulation designs, each returning the data and the truth."""
