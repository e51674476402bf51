"""The user's live model and optimizer."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.private import own_buffers
from torch_gen_est.replica.copying import snapshot
from torch_gen_est.replica.model_copy import ModelCopy, tensors_of
from torch_gen_est.replica.optimizers import averages, clone_optimizer
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.watch.attributes import Attributes
from torch_gen_est.watch.frozen import FrozenWatch


class LiveRun:
    """The objects that the user's loop trains.

    The fold copies never see them: what they need reaches them through the tape.

    Args:
        runner: Runs this run's step on a copy of the model.
        ignored: The names of the attributes that the framework keeps on the model.
        averaged: Another copy of the model, in which the loop keeps a running average.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        runner: StepRunner,
        ignored: Collection[str] = (),
        averaged: nn.Module | None = None,
    ) -> None:
        self.model, self.optimizer, self.runner, self.averaged = model, optimizer, runner, averaged
        self.modules, self.parameters = list(model.modules()), list(model.parameters())
        self.attributes = Attributes(self.modules, ignored)
        self.frozen = FrozenWatch(model, optimizer, runner)

    def share_frozen_weights(self) -> None:
        """Have all later copies share them, unless an average is swapped in and out over them."""
        if self.averaged is None and not averages(self.optimizer):
            self.frozen.share()

    def tensors(self) -> list[Tensor]:
        """The model's parameters, and then its dense buffers."""
        return tensors_of(self.parameters, self.model)

    def averaged_tensors(self) -> list[Tensor]:
        """The same of the running average. There are none if the loop keeps no average."""
        if self.averaged is None:
            return []
        return tensors_of(list(self.averaged.parameters()), self.averaged)


class Mirror(ModelCopy):
    """A copy of the model that can be set to the user's current weights."""

    def __init__(self, live: LiveRun) -> None:
        super().__init__(live.model, live.runner)
        self._live = live

    @torch.no_grad()
    def load_weights(self) -> None:
        """Take on the user's current parameters and buffers."""
        self._live.frozen.check(every_entry=True)
        pairs = zip(self.parameters, self._live.parameters, strict=True)
        for index, (mine, theirs) in enumerate(pairs):
            if index in self.frozen.tensors:
                mine.data = self.frozen.tensors[index]  # A step may have given it other memory.
            else:
                mine.copy_(theirs)
        for module, original in zip(self.modules, self._live.modules, strict=True):
            for name, buffer in own_buffers(original):
                setattr(module, name, buffer.detach().clone())

    @torch.no_grad()
    def load_deployed(self, averaging: bool) -> None:
        """Take on the weights that the user would have if training ended now.

        Args:
            averaging: Whether those are the loop's running average.
        """
        self.load_weights()
        if averaging:
            for mine, theirs in zip(self.tensors(), self._live.averaged_tensors(), strict=True):
                mine.copy_(theirs)
        elif averages(self._live.optimizer):
            clone_optimizer(self._live.optimizer, self.memo()).eval()  # type: ignore[attr-defined]

    def deployed_state(self, averaging: bool) -> dict[str, Any]:
        """The ``state_dict`` of the user's model, with those weights in it."""
        self._live.frozen.check(every_entry=True)
        state = snapshot(self._live.model, self.frozen.tensors)
        if averaging or averages(self._live.optimizer):
            self.load_deployed(averaging)
            weights = set(map(id, self.tensors()))
            for name, value in self.module.state_dict(keep_vars=True).items():
                if id(value) in weights:
                    state[name] = value.detach().clone()
        return state

    @contextmanager
    def guarding_original(self) -> Iterator[None]:
        """Inside, a step is refused if it is run on this copy but calls a layer of the original."""
        with ExitStack() as stack:
            for name, module in self._live.model.named_modules():
                if list(module.parameters(recurse=False)):
                    hook = partial(_refuse_call, name)
                    stack.enter_context(module.register_forward_pre_hook(hook))
            yield


def _refuse_call(name: str, *_: Any) -> None:
    raise refusal(
        f"a copy of the model still calls the original's {name or 'forward'}, "
        "through a lambda, a closure or a global variable",
        "reach every layer through the model that the step is given (self.layer)",
    )
