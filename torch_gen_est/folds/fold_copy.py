"""A copy of the model that trains with a copy of the user's optimizer."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer

from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.inert import StandIn, empty_block
from torch_gen_est.replica.model_copy import STEP, ModelCopy
from torch_gen_est.replica.optimizers import (
    OPTIMIZER,
    OptimizerAtEntry,
    Settings,
    averages,
    copy_optimizer,
    swapped_in,
)
from torch_gen_est.tape import Update
from torch_gen_est.watch.weights import Blend, blend


class FoldCopy:
    """Starts from the user's optimizer state as it is now.

    Args:
        opening: The optimizer before the step that is under way, if one is.

    Attributes:
        average: Its own running average of :meth:`ModelCopy.tensors`, once the user's has begun.
        apart: Whether its optimizer has been found out of step with another copy's.
    """

    def __init__(self, model: ModelCopy, opening: OptimizerAtEntry | None, fuse: bool) -> None:
        self.model, self.optimizer = model, copy_optimizer(model)
        self.average: list[Tensor] = []
        self.apart, self._fresh = False, True
        if opening:
            vars(self.optimizer).update(opening.numbers)
            set_groups(self.optimizer, copy.deepcopy(opening.settings, model.memo()))
        # The fused kernel does the same arithmetic several times faster.
        if (
            fuse
            and type(self.optimizer) in (Adam, AdamW)
            and model.training.device.type in ("cpu", "cuda")
            and all(p.dtype in (torch.float32, torch.float64) for p in model.parameters)
            and not any(getattr(module, "sparse", False) is True for module in model.modules)
        ):
            for group in self.optimizer.param_groups:
                group.update(fused=True, foreach=False)
            for parameter, state in self.optimizer.state.items():
                state.update({"step": state["step"].to(parameter.device)} if state else {})

    def accumulate(self, batch: Any, context: StepContext, share: float) -> Tensor | None:
        """Add a batch's gradient, with ``share`` times the weight that the user's had."""
        model, weight = self.model, share * context.loss_weight
        loss = model.loss(batch, context)
        if loss is None or not loss.requires_grad or not weight:
            return None
        scaled = weight * (context.loss_scale or 1.0)
        trainable = [parameter for parameter in model.parameters if parameter.requires_grad]
        with model.training.as_user(), STEP:
            model.training.backward(model.module, loss if scaled == 1 else loss * scaled, trainable)
        return loss.detach() * weight

    def health(self, loss: Tensor, scale: float | None) -> Tensor:
        """A number that is finite if this step can be taken. Also undoes a scaler's factor."""
        gradients = [p.grad for p in self.model.parameters if p.grad is not None]
        if scale is None:  # What goes wrong in the loss reaches every gradient.
            gradients = sorted(gradients, key=Tensor.numel)[:1]
        sums = ((g if scale is None else g.div_(scale)).sum().float() for g in gradients)
        return sum(sums, loss.sum().float())

    def update(self, update: Update, loss: Tensor, again: Callable[[], Tensor | None]) -> None:
        """Take the user's step. ``again`` computes the gradients anew, if the optimizer asks."""
        model, calls = self.model, 0

        def closure() -> Any:
            nonlocal calls, loss
            calls += 1
            with torch.enable_grad():
                known = calls == 1 and not update.displaced
                loss = loss if known or (new := again()) is None else new
                self._edit(update)
            return loss

        self.adopt(update)
        with model.training.as_user(), OPTIMIZER:
            if update.closures:
                self.optimizer.step(closure)
            else:
                self._edit(update)
                self.optimizer.step()
        self.clear()

    def train_manually(self, batch: Any, context: StepContext, update: Update | None) -> None:
        """The step calls the optimizer itself."""
        model, optimizer = self.model, cast(Any, self.optimizer)

        def step(closure: Any = None, **options: Any) -> Any:
            for parameter in model.parameters:  # Some copy's rows may give 0/0.
                if parameter.grad is not None and not parameter.grad.is_sparse:
                    parameter.grad.div_(context.loss_scale or 1.0).nan_to_num_(0.0, 0.0, 0.0)
            return optimizer.step(closure or _no_loss, **options)

        if update:
            self.adopt(update)
        own = StandIn(optimizer, step=step, optimizer=optimizer, toggle_model=empty_block)
        with model.training.optimize(model.module, own):
            model.loss(batch, context)

    def adopt(self, update: Update) -> None:
        """Take on the settings that the user's code, and not the optimizer, has changed."""
        self.add_new_groups()
        set_groups(self.optimizer, update.settings if self._fresh else update.changed)
        self._fresh = False

    def clear(self) -> None:
        for parameter in self.model.parameters:
            parameter.grad = None

    def blend(self, blends: Sequence[Blend]) -> None:
        tensors = self.model.tensors()
        if not self.average and any(max(t, s or 0) >= len(tensors) for t, s, _ in blends):
            self.average = [tensor.detach().clone() for tensor in tensors]
        blend(tensors + self.average, blends)

    @contextmanager
    def deployed(self) -> Iterator[None]:
        """Inside, the weights are those that the user would end up with."""
        if averages(self.optimizer):
            with swapped_in(self.optimizer, self.model.parameters):
                yield
            return
        swaps = self.average and self.model.training.ends_averaged
        pairs = list(zip(self.model.tensors(), self.average, strict=True)) if swaps else []
        _swap(pairs)
        try:
            yield
        finally:
            _swap(pairs)

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": dict(self.model.module.state_dict()),
            "optimizer": self.optimizer.state_dict(),
            "average": self.average,
            "apart": self.apart,
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        self.model.module.load_state_dict(state["model"], strict=False)
        if same_optimizer:
            self.add_new_groups()
            own = [
                {k: g[k] for k in ("fused", "foreach") if k in g}
                for g in self.optimizer.param_groups
            ]
            saved = copy.deepcopy(state["optimizer"])
            for group, kernel in zip(saved.get("param_groups", ()), own, strict=False):
                group.update(kernel)  # The run may have begun on another device.
            self.optimizer.load_state_dict(saved)
            device = self.model.training.device
            self.average = [tensor.to(device, copy=True) for tensor in state["average"]]
            self.apart, self._fresh = state["apart"], False

    def add_new_groups(self) -> None:
        """Fine-tuning adds parameter groups as it thaws layers."""
        for group in self.model.training.optimizer.param_groups[len(self.optimizer.param_groups) :]:
            self.optimizer.add_param_group(copy.deepcopy(group, self.model.memo()))

    def _edit(self, update: Update) -> None:
        model = self.model
        for parameter, moved in zip(model.parameters, update.moved, strict=True):
            if not moved:
                parameter.grad = None
        if model.training.edits_gradients:
            with STEP:
                model.training.edit_gradients(model.module, self.optimizer)


def set_groups(optimizer: Optimizer, settings: Settings) -> None:
    for group, new in zip(optimizer.param_groups, settings, strict=False):
        group.update({k: v.clone() if isinstance(v, Tensor) else v for k, v in new.items()})


@torch.no_grad()
def _swap(pairs: list[tuple[Tensor, Tensor]]) -> None:
    for first, second in pairs:
        kept = first.clone()
        first.copy_(second)
        second.copy_(kept)


def _no_loss() -> Any:
    return None
