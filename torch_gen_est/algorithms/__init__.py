"""The mathematics: tensors in, tensors out, with no knowledge of modules, loaders or Lightning."""
