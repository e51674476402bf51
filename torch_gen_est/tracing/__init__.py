"""The step as a function of tensors, and traces that replay it without its Python."""
