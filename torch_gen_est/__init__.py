"""Estimate a network's test error during training, from the training rows alone."""

from typing import TYPE_CHECKING, Any

from torch_gen_est import formats  # noqa: F401  Importing it lets earlier releases' pickles open.
from torch_gen_est.base.errors import EstimateWarning, UnsupportedSetupError
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.metric import GeneralizationError, generalization_error
from torch_gen_est.onsager.algorithm_1 import algorithm_1
from torch_gen_est.results.compare import compare
from torch_gen_est.tracker import Tracker

if TYPE_CHECKING:
    from torch_gen_est.callback import GeneralizationEstimator

__all__ = [
    "Ensemble",
    "EstimateWarning",
    "GeneralizationError",
    "GeneralizationEstimator",
    "Tracker",
    "UnsupportedSetupError",
    "algorithm_1",
    "compare",
    "generalization_error",
]


def __getattr__(name: str) -> Any:
    """Lightning is imported only by those who use the callback."""
    if name == "GeneralizationEstimator":
        from torch_gen_est.callback import GeneralizationEstimator

        return GeneralizationEstimator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
