"""A copy of the model that trains, with a copy of the user's optimizer."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer

from torch_gen_est.base.proxy import Proxy
from torch_gen_est.replica.inert import empty_block
from torch_gen_est.replica.model_copy import STEP, ModelCopy
from torch_gen_est.replica.optimizers import OPTIMIZER, average_swapped_in, averages, set_groups
from torch_gen_est.tape import Blend, StepContext, Update

_KERNEL_OPTIONS = ("fused", "foreach")


class TrainedCopy:
    """A model and its optimizer, which repeat the user's updates on rows of our choosing.

    Attributes:
        average: The copy's own running average of its tensors, once the user's has begun.
        out_of_step: Whether its optimizer has taken another number of steps than another copy's.
        last_gradients: Those of its last step, if the loop may step on them a second time.
    """

    def __init__(self, model: ModelCopy, optimizer: Optimizer) -> None:
        self.model, self.optimizer = model, optimizer
        self.average: list[Tensor] = []
        self.out_of_step = False
        self.last_gradients: list[Tensor | None] | None = None
        self._has_settings = False  # Whether it has taken on the settings of any update.

    def use_fused_kernel(self) -> None:
        """Switch Adam to its fused kernel, which does the same arithmetic several times faster."""
        model = self.model
        if (
            type(self.optimizer) in (Adam, AdamW)
            and model.device.type in ("cpu", "cuda")
            and all(p.dtype in (torch.float32, torch.float64) for p in model.parameters)
            and not any(getattr(module, "sparse", False) is True for module in model.modules)
        ):
            for group in self.optimizer.param_groups:
                group.update(fused=True, foreach=False)
            for parameter, state in self.optimizer.state.items():
                if state:
                    state["step"] = state["step"].to(parameter.device)

    def accumulate(self, batch: Any, context: StepContext, share: float) -> Tensor | None:
        """Add a batch's gradient, with ``share`` times the weight that the user's batch had.

        Returns the weighted loss, or None if the step gave no gradient.
        """
        model, weight = self.model, share * context.loss_weight
        loss = model.loss(batch, context)
        if loss is None or not loss.requires_grad or not weight:
            return None
        factor = weight * (context.loss_scale or 1.0)
        shared = model.frozen.tensors
        trainable = [
            p for i, p in enumerate(model.parameters) if p.requires_grad and i not in shared
        ]
        if not trainable:
            return None
        with model.runner.as_user(), STEP:
            model.runner.backward(model.module, loss if factor == 1 else loss * factor, trainable)
        return loss.detach() * weight

    def unscale(self, loss: Tensor, scale: float | None) -> Tensor:
        """Undo a scaler's factor. Returns a number that is finite if the step can be taken."""
        gradients = [p.grad for p in self.model.parameters if p.grad is not None]
        if scale is None:
            # What goes wrong in the loss reaches every gradient, so the smallest one shows it.
            gradients = sorted(gradients, key=Tensor.numel)[:1]
        else:
            gradients = [gradient.div_(scale) for gradient in gradients]
        return sum((gradient.sum().float() for gradient in gradients), loss.sum().float())

    def update(self, update: Update, loss: Tensor, recompute: Callable[[], Tensor | None]) -> None:
        """Take the user's update, on the gradients that have been accumulated.

        Args:
            loss: The loss that goes with those gradients.
            recompute: Computes loss and gradients anew, for an optimizer that asks for that.
        """
        calls = 0

        def closure() -> Any:
            nonlocal calls, loss
            calls += 1
            with torch.enable_grad():
                weights_have_moved = calls > 1 or update.displaced
                if weights_have_moved and (new_loss := recompute()) is not None:
                    loss = new_loss
                self._edit_gradients(update)
            return loss

        self.adopt_settings(update)
        with self.model.runner.as_user(), OPTIMIZER:
            if update.closures:
                self.optimizer.step(closure)
            else:
                self._edit_gradients(update)
                self.optimizer.step()
        self.clear_gradients()

    def train_manually(self, batch: Any, context: StepContext, update: Update | None) -> None:
        """Run a step that calls the optimizer itself."""
        model, optimizer = self.model, cast(Any, self.optimizer)

        def step(closure: Any = None, **options: Any) -> Any:
            for parameter in model.parameters:
                if parameter.grad is not None and not parameter.grad.is_sparse:
                    # This copy's rows may give 0/0 where the user's whole batch does not.
                    parameter.grad.div_(context.loss_scale or 1.0).nan_to_num_(0.0, 0.0, 0.0)
            return optimizer.step(closure or _no_loss, **options)

        if update:
            self.adopt_settings(update)
        stand_in = Proxy(optimizer, step=step, optimizer=optimizer, toggle_model=empty_block)
        with model.runner.optimizing(model.module, stand_in):
            model.loss(batch, context)

    def adopt_settings(self, update: Update) -> None:
        """Take on the parameter groups and settings that the user's code has added or changed."""
        for group in update.groups[len(self.optimizer.param_groups) :]:
            parameters = [self.model.parameters[index] for index in group["params"]]
            self.optimizer.add_param_group({**copy.deepcopy(group), "params": parameters})
        set_groups(self.optimizer, update.changed if self._has_settings else update.settings)
        self._has_settings = True

    def set_gradients(self, gradients: Sequence[Tensor | None]) -> None:
        for parameter, gradient in zip(self.model.parameters, gradients, strict=True):
            parameter.grad = gradient

    def clear_gradients(self) -> None:
        for parameter in self.model.parameters:
            parameter.grad = None

    @torch.no_grad()
    def blend(self, blends: Sequence[Blend]) -> None:
        """Do to this copy's weights and their average what was done to the user's."""
        self.model.frozen.thaw(blend.target for blend in blends)
        tensors = self.model.tensors()
        highest = max(max(blend.target, blend.source or 0) for blend in blends)
        if not self.average and highest >= len(tensors):
            self.average = [tensor.detach().clone() for tensor in tensors]
        tensors += self.average
        for target, source, amount in blends:
            if source is None:
                tensors[target][...] = amount
            elif amount == 1:
                tensors[target].copy_(tensors[source])
            else:
                tensors[target].lerp_(tensors[source], amount)

    @property
    def deploys_average(self) -> bool:
        """Whether the user would end up with an average, and not with the weights that train."""
        return averages(self.optimizer) or bool(self.average and self.model.runner.ends_averaged)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Inside, the copy holds its running average. This needs :attr:`deploys_average`."""
        if averages(self.optimizer):
            with average_swapped_in(self.optimizer, self.model.parameters):
                yield
            return
        pairs = list(zip(self.model.tensors(), self.average, strict=True))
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
            "apart": self.out_of_step,
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Load the weights, and with ``same_optimizer`` also the optimizer and the average."""
        with self.model.writable():
            self.model.module.load_state_dict(state["model"], strict=False)
        if not same_optimizer:
            return
        saved = copy.deepcopy(state["optimizer"])
        # The choice of kernel stays ours, as the run may have begun on another device.
        groups = zip(saved.get("param_groups", ()), self.optimizer.param_groups, strict=False)
        for saved_group, group in groups:
            saved_group.update({name: group[name] for name in _KERNEL_OPTIONS if name in group})
        self.optimizer.load_state_dict(saved)
        self.average = [tensor.to(self.model.device, copy=True) for tensor in state["average"]]
        self.out_of_step, self._has_settings = state["apart"], True

    def _edit_gradients(self, update: Update) -> None:
        """Drop the gradients that the user's model lacked, and clip the rest as the loop does."""
        model = self.model
        for parameter, moved in zip(model.parameters, update.moved, strict=True):
            if not moved:
                parameter.grad = None
        if model.runner.edits_gradients:
            with STEP:
                model.runner.edit_gradients(model.module, self.optimizer)


@torch.no_grad()
def _swap(pairs: list[tuple[Tensor, Tensor]]) -> None:
    for first, second in pairs:
        kept = first.clone()
        first.copy_(second)
        second.copy_(kept)


def _no_loss() -> Any:
    return None
