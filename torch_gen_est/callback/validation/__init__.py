"""``validate=True``: Lightning's own validation loop, run on out-of-fold predictions."""
