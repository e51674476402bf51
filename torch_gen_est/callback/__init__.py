"""Everything that knows Lightning."""

from torch_gen_est.callback import namespaces  # noqa: F401  It must be the first to import Lightning.
from torch_gen_est.callback.estimator import GeneralizationEstimator

__all__ = ["GeneralizationEstimator"]
