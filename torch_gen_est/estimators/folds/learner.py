"""A copy of the model that trains with a copy of the user's optimizer."""

import copy
from typing import Any

import torch
from torch.optim import Adam, AdamW

from torch_gen_est.capture.replica import Replica
from torch_gen_est.capture.routine import Moment
from torch_gen_est.capture.steps import Update, copy_optimizer


class Learner:
    """Starts from the user's optimizer state as it is now."""

    def __init__(self, replica: Replica, fuse: bool) -> None:
        self.replica = replica
        self.optimizer = copy_optimizer(replica.routine, replica.parameters)
        self._scale: float | None = None
        # The fused kernel does the same arithmetic several times faster.
        if (
            fuse
            and type(self.optimizer) in (Adam, AdamW)
            and not self.optimizer.state
            and replica.routine.device.type in ("cpu", "cuda")
            and all(p.dtype in (torch.float32, torch.float64) for p in replica.parameters)
        ):
            for group in self.optimizer.param_groups:
                group.update(fused=True, foreach=False)

    def accumulate(self, batch: Any, moment: Moment, share: float = 1.0) -> None:
        """Add a batch's gradient, with ``share`` times the weight that the user's had."""
        loss = self.replica.loss(batch, moment)
        if loss is None or not loss.requires_grad:
            return
        self._scale = moment.loss_scale
        weight = share * moment.loss_weight * (moment.loss_scale or 1.0)
        trainable = [parameter for parameter in self.replica.parameters if parameter.requires_grad]
        self.replica.routine.backward(
            self.replica.module, loss if weight == 1 else loss * weight, trainable
        )

    def update(self, update: Update) -> None:
        """Take the step with the user's hyperparameters, and clear the gradients."""
        parameters = self.replica.parameters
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
            self.replica.routine.edit_gradients(self.replica.module, self.optimizer)
            self.optimizer.step()
        for parameter in parameters:
            parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": dict(self.replica.module.state_dict()),
            "optimizer": self.optimizer.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        self.replica.module.load_state_dict(state["model"])
        if same_optimizer:
            self._add_new_groups()
            self.optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))

    def _add_new_groups(self) -> None:
        """Fine-tuning adds parameter groups as it thaws layers."""
        routine = self.replica.routine
        for group in routine.optimizer.param_groups[len(self.optimizer.param_groups) :]:
            mine = dict(zip(routine.parameters, self.replica.parameters, strict=True))
            self.optimizer.add_param_group({**group, "params": [mine[p] for p in group["params"]]})
