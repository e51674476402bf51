"""Algorithm 1 of Han and Imaizumi, and its extension to real features and everyday SGD."""

from torch_gen_est.methods.onsager.method import Onsager

__all__ = ["Onsager"]
