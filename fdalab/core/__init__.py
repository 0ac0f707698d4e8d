"""The numerical core: arrays in, arrays out. It imports nothing else of the package."""
