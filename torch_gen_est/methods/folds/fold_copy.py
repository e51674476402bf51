"""A copy of the model that trains with a copy of the user's optimizer."""

import copy
from typing import Any

import torch
from torch.optim import Adam, AdamW

from torch_gen_est.training.model_copy import ModelCopy
from torch_gen_est.training.record import Update, copy_optimizer
from torch_gen_est.training.step import StepContext


class FoldCopy:
    """Starts from the user's optimizer state as it is now."""

    def __init__(self, model_copy: ModelCopy, fuse: bool) -> None:
        self.model_copy = model_copy
        self.optimizer = copy_optimizer(model_copy.training, model_copy.parameters)
        self._scale: float | None = None
        # The fused kernel does the same arithmetic several times faster.
        if (
            fuse
            and type(self.optimizer) in (Adam, AdamW)
            and not self.optimizer.state
            and model_copy.training.device.type in ("cpu", "cuda")
            and all(p.dtype in (torch.float32, torch.float64) for p in model_copy.parameters)
        ):
            for group in self.optimizer.param_groups:
                group.update(fused=True, foreach=False)

    def accumulate(self, batch: Any, context: StepContext, share: float = 1.0) -> None:
        """Add a batch's gradient, with ``share`` times the weight that the user's had."""
        loss = self.model_copy.loss(batch, context)
        if loss is None or not loss.requires_grad:
            return
        self._scale = context.loss_scale
        weight = share * context.loss_weight * (context.loss_scale or 1.0)
        trainable = [
            parameter for parameter in self.model_copy.parameters if parameter.requires_grad
        ]
        self.model_copy.training.backward(
            self.model_copy.module, loss if weight == 1 else loss * weight, trainable
        )

    def update(self, update: Update) -> None:
        """Take the step with the user's hyperparameters, and clear the gradients."""
        parameters = self.model_copy.parameters
        for parameter, moved in zip(parameters, update.moved, strict=True):
            if not moved:
                parameter.grad = None
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        if self._scale is not None:
            overflow = not all(
                gradient.div_(self._scale).isfinite().all() for gradient in gradients
            )
            gradients = [] if overflow else gradients
        if gradients:
            self._add_new_groups()
            for group, settings in zip(self.optimizer.param_groups, update.settings, strict=False):
                group.update(settings)
            self.model_copy.training.edit_gradients(self.model_copy.module, self.optimizer)
            self.optimizer.step()
        for parameter in parameters:
            parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": dict(self.model_copy.module.state_dict()),
            "optimizer": self.optimizer.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        self.model_copy.module.load_state_dict(state["model"])
        if same_optimizer:
            self._add_new_groups()
            self.optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))

    def _add_new_groups(self) -> None:
        """Fine-tuning adds parameter groups as it thaws layers."""
        training = self.model_copy.training
        for group in training.optimizer.param_groups[len(self.optimizer.param_groups) :]:
            mine = dict(zip(training.parameters, self.model_copy.parameters, strict=True))
            self.optimizer.add_param_group({**group, "params": [mine[p] for p in group["params"]]})
