"""Recognising weights that this process has trained, in whatever model they turn up."""

from torch import nn
from torch.nn.parameter import is_lazy

from torch_gen_est.capture.updates import fingerprint

_TRAINED: set[int] = set()


class Provenance:
    """Create it before a run's first step.

    Attributes:
        trained_before: Whether an earlier run noted any of the weights that this one starts from.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self._first = model, _marks(model)
        self.trained_before = bool(self._first & _TRAINED)

    def note(self) -> None:
        """Remember the weights that have changed since the start, as they now stand."""
        _TRAINED.update(_marks(self._model) - self._first)


def _marks(model: nn.Module) -> set[int]:
    """A hash of each weight tensor, which its copies share."""
    weights = (p for p in model.parameters() if not is_lazy(p) and p.numel() > 1)
    return {hash(tuple(fingerprint([weight]).tolist())) for weight in weights}
