"""Algorithm 1 of Han and Imaizumi, and its extension to real features and everyday SGD."""

from torch_gen_est.estimators.onsager.estimator import Onsager

__all__ = ["Onsager"]
