"""``lightning.pytorch`` and ``pytorch_lightning`` are distinct copies of the same classes."""

from typing import TYPE_CHECKING

import lightning.pytorch
import pytorch_lightning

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
    """Whether the user's class replaces one of Lightning's methods."""
    home = getattr(getattr(value, method, None), "__module__", "lightning.")
    return not home.startswith(("lightning.", "pytorch_lightning."))
