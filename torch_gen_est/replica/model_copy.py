"""A private copy of the user's model, on which the user's own step can be run."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.private import own_buffers
from torch_gen_est.base.restoring import keeping_attributes
from torch_gen_est.replica.attributes import AttributeSetter
from torch_gen_est.replica.copying import Memo, copy_attribute, duplicate
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.replica.iterators import is_iterator, is_substitute
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.tape import StepContext

STEP = UsersCode(
    "repeating the training step on a copy of the model, for some of the rows,",
    "make the step work for a batch of any size, as your batch hooks give it in training or in "
    "evaluation, on a deepcopy of the model; the traceback above shows where it failed",
)
_PLAIN_EVALUATION = Evaluation()


class ModelCopy:
    """A copy of ``model`` as it is now. Nothing done to it reaches the user's model or logs.

    Attributes:
        module: The copy itself.
        modules, parameters: Its parts, in the order that all copies and the user's model share.
        frozen: The weights that it has in common with the other copies, and must not write to.
    """

    def __init__(self, model: nn.Module, runner: StepRunner) -> None:
        self.runner, self.device = runner, runner.device
        self.frozen = runner.frozen
        self.module = duplicate(model, runner, runner.stand_in, self.frozen.for_copy_of(model))
        self.modules = list(self.module.modules())
        self.parameters = list(self.module.parameters())
        self.frozen.holders.add(self)
        for module in self.modules:
            if isinstance(module, Metric):
                keep_local(module)
        runner.disarm(self.module)
        original_ids = map(id, (*model.modules(), *model.parameters()))
        self._counterparts = dict(zip(original_ids, (*self.modules, *self.parameters), strict=True))
        self._setters = [AttributeSetter(module, self._copy_value) for module in self.modules]
        self._substitutes = [
            (attributes, name, value)
            for attributes in map(vars, self.modules)
            for name, value in attributes.items()
            if is_substitute(value)
        ]
        self._lists = [
            (attributes, name)
            for attributes in map(vars, self.modules)
            for name, value in attributes.items()
            if type(value) is list
        ]

    def tensors(self) -> list[Tensor]:
        """The parameters, and then the dense buffers."""
        return tensors_of(self.parameters, self.module)

    def kept_tensors(self) -> list[Tensor]:
        """The values that :meth:`tensors` have now, which later changes leave alone."""
        shared = self.frozen.tensors
        tensors = enumerate(self.tensors())
        return [shared[i] if i in shared else tensor.detach().clone() for i, tensor in tensors]

    def writable(self) -> AbstractContextManager[None]:
        """Inside, any of this copy's weights may be written to, even the frozen ones."""
        return self.frozen.writable(self.parameters)

    def memo(self) -> Memo:
        """For ``deepcopy``: what this copy has in place of the user's layers and parameters."""
        return dict(self._counterparts)

    def name(self, module: nn.Module) -> str:
        """The name by which the user knows one of this copy's layers."""
        name = next(name for name, candidate in self.module.named_modules() if candidate is module)
        return f"{name or 'the model'} ({type(module).__name__})"

    def enter(self, context: StepContext) -> None:
        """Take on the attributes that the user's model had in ``context``."""
        if self.runner.iterators.found:
            self.runner.iterators.rewind(context.iterators)
        for own, name, substitute in self._substitutes:
            if is_iterator(own.get(name)):  # The step has renewed an iterator that ran out.
                own[name] = substitute
        for setter, attributes in zip(self._setters, context.attributes, strict=True):
            setter.apply(attributes)
        for parameter, trainable in zip(self.parameters, context.trainable, strict=True):
            if parameter.requires_grad != trainable:
                parameter.requires_grad_(trainable)

    def loss(
        self, batch: Any, context: StepContext, evaluation: Evaluation | None = None
    ) -> Tensor | None:
        """Run the user's step: as in training, or with an ``evaluation`` as on held-out rows."""
        with self.runner.iterators.hidden():
            return self._loss(batch, context, evaluation)

    def _loss(
        self, batch: Any, context: StepContext, evaluation: Evaluation | None
    ) -> Tensor | None:
        runner = self.runner
        self.enter(context)
        lengths = [
            (attributes, name, len(attributes[name]))
            for attributes, name in self._lists
            if type(attributes.get(name)) is list
        ]
        try:
            if evaluation is None:
                with runner.as_user(), STEP:
                    return runner.loss(self.module, batch, context)
            with self.evaluating(evaluation), runner.as_user(), evaluation.applied(), STEP:
                return runner.loss(self.module, batch, context)
        finally:
            # A step may append its outputs to a list. On a copy, no hook would ever clear it.
            for attributes, name, length in lengths:
                if type(attributes.get(name)) is list:
                    del attributes[name][length:]

    def deliver(self, batch: Any, context: StepContext, evaluate: bool, start_hook: bool) -> Any:
        """Put a batch from the loader through this copy's hooks, as the training loop would."""
        runs_hooks = self.runner.has_batch_hooks or start_hook
        if runs_hooks:
            self.enter(context)
        with self.evaluating() if runs_hooks and evaluate else nullcontext(), self.runner.as_user():
            return self.runner.deliver(self.module, batch, context, evaluate, start_hook)

    @contextmanager
    def evaluating(self, evaluation: Evaluation = _PLAIN_EVALUATION) -> Iterator[None]:
        """Inside, the copy is in evaluation mode, and held-out rows can leave no trace in it.

        Its attributes, its buffers and the parameters that the step writes are all put back.
        """
        buffers = [(module, *named) for module in self.modules for named in own_buffers(module)]
        written = [self.parameters[index] for index in evaluation.written]
        weights = [parameter.detach().clone() for parameter in written]
        try:
            with keeping_attributes(self.modules):
                for module, name, buffer in buffers:
                    setattr(module, name, buffer.clone())
                for index, attributes in enumerate(map(vars, self.modules)):
                    attributes["training"] = attributes["training"] and index in evaluation.training
                # Some steps begin with ``self.train()``, which must not end evaluation mode.
                vars(self.module)["train"] = lambda mode=True: self.module
                yield
        finally:
            for parameter, weight in zip(written, weights, strict=True):
                parameter.data.copy_(weight)
            for module, name, buffer in buffers:
                setattr(module, name, buffer)

    def _copy_value(self, value: Any) -> Any:
        stand_in = self.runner.stand_in(value)
        if stand_in is not None:
            return stand_in
        return copy_attribute(value, self.memo() | self.runner.iterators.substitutes_in(value))


def tensors_of(parameters: Sequence[Tensor], model: nn.Module) -> list[Tensor]:
    """The model's ``parameters`` and then its dense buffers, in an order that all copies share."""
    return [*parameters, *(buffer for buffer in model.buffers() if buffer.layout == torch.strided)]


def keep_local(metric: Metric) -> None:
    """Stop a metric from talking to other ranks, which do not call it in step with us."""
    metric.distributed_available_fn = _never


def _never() -> bool:
    return False
