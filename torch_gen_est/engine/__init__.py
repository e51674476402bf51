"""Following a training run, whatever loop drives it."""
