"""Building the ensemble of a fit that ran in this process."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.members import members_with
from torch_gen_est.ensemble.module import Ensemble, assemble
from torch_gen_est.ensemble.parts import calibration_of, check_usable


def build(
    parts: Mapping[str, Any],
    frozen: Sequence[str],
    weights: Sequence[Any],
    estimate: Mapping[str, Any] | None,
    best: bool,
    model: nn.Module,
) -> Ensemble:
    """Return the ensemble of the best step or the last, on the device where ``model`` now is.

    Args:
        frozen: The names of the parameters that the members share.
        weights: The ``state_dict`` of the model and of each copy.
        estimate: The fields of the estimate that goes with these weights.
    """
    check_usable(parts)
    with RandomState(CPU):
        members = members_with(weights, frozen, model)
    calibration = calibration_of(parts, estimate, best)
    return assemble(Ensemble, members, calibration, Lineage.of(parts), parts.get("imprint"))
