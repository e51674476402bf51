"""Cross-validation in lockstep with the user's training."""

from torch_gen_est.methods.folds.method import Folds

__all__ = ["Folds"]
