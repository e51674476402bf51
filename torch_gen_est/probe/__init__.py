"""Experiments on a copy of the model, which find out how the training step can be scored."""
