"""Seeing the optimizer's step, and changes to the weights that were not its doing."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_gen_est.capture.routine import Routine
from torch_gen_est.capture.steps import Update, fingerprint
from torch_gen_est.errors import Notices


class UpdateWatch:
    """A hook on the optimizer, for one batch at a time."""

    def __init__(self, routine: Routine, notices: Notices) -> None:
        self._routine, self._notices = routine, notices
        self._handle: RemovableHandle | None = None
        self._update: Update | None = None
        self._fingerprint: Tensor | None = None
        self._scaled = False

    def begin_batch(self, scaled: bool) -> None:
        """``scaled`` says that a gradient scaler is in use."""
        before, self._fingerprint, self._scaled = self._fingerprint, None, scaled
        if before is not None and not torch.equal(before, fingerprint(self._routine.model)):
            self._notices.warn(
                "outside change",
                "The model's weights or buffers were changed between optimizer steps (by clamping, "
                "pruning, averaging or loading). The estimate does not follow such changes, so it "
                "describes the run without them. Make them part of the model's forward pass, or "
                "use a validation set.",
            )
        self._handle = self._routine.optimizer.register_step_post_hook(self._see)

    def release(self) -> None:
        if self._handle:
            self._handle.remove()

    def take(self) -> Update | None:
        """The update made during the batch, if there was one."""
        update, self._update = self._update, None
        return update

    def _see(self, *_: Any) -> None:
        gradients = [p.grad for p in self._routine.parameters if p.grad is not None]
        # A scaler leaves it to a fused optimizer to skip its own step.
        if self._scaled and not all(gradient.isfinite().all() for gradient in gradients):
            return
        # A subclass that calls its parent's step reports that one step twice; the last counts.
        self._update = Update.read(self._routine)
        self._fingerprint = fingerprint(self._routine.model)
