"""Working with both of Lightning's packages, whichever the user has imported.

``lightning.pytorch`` and ``pytorch_lightning`` are distinct copies of the same classes.
"""

import inspect
import sys
from typing import TYPE_CHECKING, Any

from lightning_utilities.core import rank_zero

# Importing either package points the messages of both at its own logger. If the user has
# imported one already, the logger of that one is put back.
_in_use = {"lightning.pytorch", "pytorch_lightning"} & set(sys.modules)
_logger = rank_zero.log

import pytorch_lightning  # noqa: E402, I001
import lightning.pytorch  # noqa: E402

if _in_use:
    rank_zero.log = _logger

if TYPE_CHECKING:
    Callback = lightning.pytorch.Callback
else:

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """A callback that both Trainers, and both LightningCLIs, accept."""


def is_a(value: object, name: str) -> bool:
    """Whether ``value`` is an instance of Lightning's class of that name, from either package."""
    return any(
        kind.__name__ == name and kind.__module__.startswith(("lightning.", "pytorch_lightning."))
        for kind in type(value).__mro__
    )


def overrides(value: object, method: str) -> bool:
    """Whether ``value`` has a version of ``method`` that is not Lightning's own.

    The models in Lightning's ``demos`` count as the user's.
    """
    defined_in = getattr(getattr(value, method, None), "__module__", "lightning.")
    package, *subpackages = (defined_in or "").split(".")
    return package not in ("lightning", "pytorch_lightning") or "demos" in subpackages


def takes_batch_index(step: Any) -> bool:
    """Whether a step method can be called as ``step(batch, batch_idx)``."""
    try:
        inspect.signature(step).bind(None, 0)
    except TypeError:
        return False
    return True
