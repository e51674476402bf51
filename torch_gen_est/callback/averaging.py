"""Living beside Lightning's weight averaging, whose average we do not estimate."""

from typing import Any

from lightning.pytorch import Trainer

from torch_gen_est.base.errors import Notices
from torch_gen_est.callback.namespaces import is_a


class Averaging:
    def __init__(self, trainer: Trainer) -> None:
        callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
        self._trainer = trainer
        self._stochastic = [c for c in callbacks if is_a(c, "StochasticWeightAveraging")]
        self._used = bool(self._stochastic) or any(is_a(c, "WeightAveraging") for c in callbacks)

    @property
    def done(self) -> bool:
        """Whether this is the extra epoch that only fits batch statistics to the average."""
        return any(self._trainer.current_epoch > callback.swa_end for callback in self._stochastic)

    def warn(self, notices: Notices) -> None:
        if self._used:
            notices.warn(
                "averaging",
                "The estimate describes the weights that the optimizer holds, not their average, "
                "which replaces them when training ends. To judge the average, use a test set.",
            )
