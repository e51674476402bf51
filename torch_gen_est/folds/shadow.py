"""The one check of the copies: a further lane takes the user's own batches, and must land where
the user's model did.

That covers the step, the hooks, clipping, the optimizer, its schedule, ``vmap`` and the traces.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_gen_est.base.devices import is_low_precision
from torch_gen_est.base.errors import UnsupportedSetupError, refusal

# The shadow may miss by this share of the way that the user's weights have come. A trace has the
# tighter limit, since doubting it costs only time.
TRACE_TOLERANCE, LOOP_TOLERANCE = 0.01, 0.05
# It may also miss by this share of the weights' size. A model that has memorised its rows hardly
# moves, so any share of its movement is less than rounding.
_FLOOR = 2e-5
# Buffers get wide limits. A running mean follows the bias before it, which Adam moves by rounding.
_BUFFER_TOLERANCE, _BUFFER_FLOOR = 0.2, 0.05


def has_landed(
    shadow: Sequence[Tensor],
    users: Sequence[Tensor],
    before: Sequence[Tensor],
    gradients: Mapping[int, Tensor],
    tolerance: float,
) -> bool:
    """Whether the shadow's parameters are the user's, as far as the loss can feel it.

    Each entry counts in proportion to its last gradient. A bias before batch normalisation has a
    gradient of pure rounding, which Adam blows up to full steps that change no output.

    Args:
        before: Where both were at the last check.
        gradients: The shadow's last gradients, by place in these lists. They may be missing.
    """
    importance = None
    if dense := {place: g for place, g in gradients.items() if g.layout == torch.strided}:
        importance = _flat(list(dense.values())).abs()
        if list(dense) != list(range(len(users))):
            mean = importance.mean()
            parts = [dense.get(place, mean.expand_as(own)) for place, own in enumerate(users)]
            importance = _flat(parts).abs()
        importance = importance / importance.max()
    if is_low_precision(users[0]):
        tolerance = max(tolerance, LOOP_TOLERANCE)
    return _is_near(shadow, users, before, importance, tolerance, _FLOOR)


def has_same_buffers(
    shadow: Sequence[Tensor], users: Sequence[Tensor], before: Sequence[Tensor]
) -> bool:
    """Whether the shadow's buffers are roughly the user's."""
    return _is_near(shadow, users, before, None, _BUFFER_TOLERANCE, _BUFFER_FLOOR)


def unexplained(step: int) -> UnsupportedSetupError:
    """Return the refusal of a run in which even the user's own code does not land the shadow."""
    return refusal(
        f"by step {step} your weights were not where repeating your steps leads, so something "
        "else changes the weights, the gradients or the optimizer's state, or the step cannot be "
        "repeated",
        "make that change in the module's on_before_optimizer_step or on_train_batch_end; in a "
        "plain loop, step the optimizer inside tracker.batch(), and make changes in clip= or in a "
        "hook from optimizer.register_step_post_hook",
    )


def _is_near(
    shadow: Sequence[Tensor],
    users: Sequence[Tensor],
    before: Sequence[Tensor],
    importance: Tensor | None,
    tolerance: float,
    floor: float,
) -> bool:
    now = _flat(users)
    ways = torch.stack([_flat(shadow) - now, _flat(before) - now, now])
    if importance is not None:
        ways *= importance.nan_to_num(1.0)
    apart, moved, size = ways.norm(dim=1).tolist()
    # Nothing can be told of a model that has diverged, and its estimate is NaN anyway.
    return apart <= tolerance * moved + floor * size or not size < float("inf")


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return flat if flat.dtype == torch.float64 else flat.float()
