"""Everything that knows Lightning."""

from torch_gen_est.callback.estimator import GeneralizationEstimator

__all__ = ["GeneralizationEstimator"]
