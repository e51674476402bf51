"""Cross-validation in lockstep with the user's training."""

from torch_gen_est.estimators.folds.estimator import Folds

__all__ = ["Folds"]
