"""What the error of a model on some rows is."""
