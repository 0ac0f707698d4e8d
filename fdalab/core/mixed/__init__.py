"""Many small mixed models at once, from each subject's cross-products."""
