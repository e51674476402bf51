"""Seeing the optimizer's step, and changes to the weights that were not its doing."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.training.record import Update
from torch_gen_est.training.step import TrainingStep


def fingerprint(tensors: Iterable[Tensor]) -> Tensor:
    """A sample of some weights, to tell cheaply whether they were changed."""
    return torch.cat(_samples(tensors)).nan_to_num_()


def _samples(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [tensor.detach().reshape(-1)[:: (tensor.numel() // 64) | 1] for tensor in tensors]


class _Fingerprinter:
    """:func:`fingerprint`, through views that are kept while the tensors stay where they are."""

    def __init__(self) -> None:
        self._addresses: list[int | None] = []
        self._views: list[Tensor] = []

    def __call__(self, tensors: Sequence[Tensor]) -> Tensor:
        addresses = [tensor.data_ptr() if tensor.is_contiguous() else None for tensor in tensors]
        if addresses != self._addresses or None in addresses:
            self._addresses, self._views = addresses, _samples(tensors)
        return torch.cat(self._views).nan_to_num_()


class UpdateWatch:
    """A hook on the optimizer, for one batch at a time.

    Attributes:
        last_weights: A fingerprint of the parameters after the last step.
    """

    def __init__(self, training: TrainingStep, notices: Notices) -> None:
        self._training, self._notices = training, notices
        self._handle: RemovableHandle | None = None
        self._update: Update | None = None
        self.last_weights: Tensor | None = None
        self._last_buffers: Tensor | None = None
        self._buffered = [
            m for m in training.modules if any(True for _ in m.buffers(recurse=False))
        ]
        self._of_weights, self._of_buffers = _Fingerprinter(), _Fingerprinter()
        self._scaled = False
        self._stepped = False

    def begin_batch(self, scaled: bool) -> None:
        """``scaled`` says that a gradient scaler is in use."""
        self._scaled = scaled
        self.check()
        self._handle = self._training.optimizer.register_step_post_hook(self._see)

    def expect(self, weights: Tensor) -> None:
        """Go on from a saved run, whose last step left this fingerprint."""
        self.last_weights, self._stepped = weights.to(self._training.device), True

    def check(self) -> None:
        """Say so if the weights are not as the last step left them."""
        before = self.last_weights, self._last_buffers
        now = self._fingerprints()
        self.last_weights, self._last_buffers = now[0], None  # A forward pass may update buffers.
        pairs = zip(before, now, strict=True)
        if all(old is None or new is None or old.equal(new) for old, new in pairs):
            return
        if not self._stepped:
            raise refusal(
                "the weights changed before any optimizer step was seen",
                "initialise them before training, and in a plain loop call optimizer.step() "
                "inside `with tracker.batch(batch)`",
            )
        self._notices.warn(
            "outside change",
            "The model's weights or buffers were changed between optimizer steps (by clamping, "
            "pruning, averaging or loading). The estimate does not follow such changes, so if they "
            "affect the model's predictions it can be far off. Make them part of the model's "
            "forward pass, or use a validation set.",
        )

    def weights_stand(self) -> bool:
        """Whether the parameters are as they were last seen."""
        return self.last_weights is None or self.last_weights.equal(self._fingerprints()[0])

    def release(self) -> None:
        if self._handle:
            self._handle.remove()

    def take(self) -> Update | None:
        """The update made during the batch, if there was one."""
        update, self._update = self._update, None
        return update

    def _see(self, *_: Any) -> None:
        gradients = (p.grad for p in self._training.parameters if p.grad is not None)
        # A scaler leaves it to a fused optimizer to skip its own step.
        if self._scaled and not all(gradient.isfinite().all() for gradient in gradients):
            return
        # A subclass that calls its parent's step reports that one step twice; the last counts.
        self._update, self._stepped = Update.read(self._training), True
        self.last_weights, self._last_buffers = self._fingerprints()

    def _fingerprints(self) -> tuple[Tensor, Tensor | None]:
        buffers = [buffer for m in self._buffered for buffer in m.buffers(recurse=False)]
        weights = self._of_weights(self._training.parameters)
        return weights, self._of_buffers(buffers) if buffers else None
