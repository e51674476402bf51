"""Noticing that the scored loss has changed, by scoring the same rows and weights once more."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_gen_est.base.devices import to_host
from torch_gen_est.base.private import own_buffers
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext


class LossWitness:
    """One batch, the weights that the experiment's model has now, and the loss that they give.

    The loss is remembered by its value, so it does not matter where a schedule keeps its number:
    in an attribute, a buffer, a callback, a closure or a global.
    """

    def __init__(self, experiment: Experiment, profile: StepProfile) -> None:
        self._experiment, self._profile, self._model = experiment, profile, experiment.model
        shared = self._model.frozen.tensors
        own = {i: tensor for i, tensor in enumerate(self._model.tensors()) if i not in shared}
        on_host = zip(own, to_host(list(own.values())), strict=True)
        weights = shared | {index: tensor.clone() for index, tensor in on_host}
        self._weights = [weights[index] for index in sorted(weights)]
        self._statistics: set[int] | None = None
        self._prediction = self._score(experiment.context)[0]
        self._value = self._loss(experiment.context)

    def suits(self, profile: StepProfile) -> bool:
        """Whether ``profile`` scores rows as this witness does."""
        own = self._profile
        return own.objective is profile.objective and own.evaluation == profile.evaluation

    def sees_change(self, context: StepContext) -> bool:
        """Whether the loss has another value in ``context``. The model is left as it was."""
        shapes = [tensor.shape for tensor in self._model.tensors()]
        if shapes != [weight.shape for weight in self._weights]:
            return False  # The model has grown, so the old weights say nothing about it.

        def loss() -> Tensor:
            return self._loss(context)

        with self._old_weights():
            value = loss()
            # A step that does not even repeat itself cannot show a change.
            return not close(value, self._value, again=loss) and close(value, loss(), again=loss)

    def _score(self, context: StepContext) -> list[Tensor]:
        experiment = self._experiment
        return self._profile.score(self._model, experiment.batch(), experiment.size, context)

    @torch.no_grad()
    def _loss(self, context: StepContext) -> Tensor:
        """The loss. A recognised one gets the old prediction, as a new one is a new model's."""
        scored, objective = self._score(context), self._profile.objective
        return objective.loss(self._prediction, scored[1]) if objective else scored[0]

    @contextmanager
    def _old_weights(self) -> Iterator[None]:
        """Inside, the model has what it had learned then, and the settings that it has now."""
        left = self._settings() | self._model.frozen.tensors.keys()
        pairs = enumerate(zip(self._model.tensors(), self._weights, strict=True))
        learned = [(tensor, old, tensor.data) for i, (tensor, old) in pairs if i not in left]
        try:
            for tensor, old, _ in learned:
                tensor.data = old.to(tensor, copy=True)
            yield
        finally:
            for tensor, _, data in learned:
                tensor.data = data

    def _settings(self) -> set[int]:
        """The positions of the tensors that a schedule may set.

        They are a loss module's buffers and single numbers, unless they are trained or the step
        computes them from its rows. The bias of a frozen layer, as in a running average, is none.
        """
        model = self._model
        of_losses = {
            id(buffer)
            for module in model.modules
            if type(module).__name__.endswith("Loss")
            for _, buffer in own_buffers(module)
        }
        of_layers = {
            id(parameter)
            for module in model.modules
            if type(module).__module__.startswith("torch.")
            for parameter in module.parameters(recurse=False)
        }
        candidates = {
            place
            for place, tensor in enumerate(model.tensors())
            if not tensor.requires_grad
            and (tensor.numel() == 1 or id(tensor) in of_losses)
            and id(tensor) not in of_layers
        }
        if candidates and self._statistics is None:
            experiment, ids = self._experiment, self._experiment.ids
            first = _written_by_step(experiment, candidates)
            try:
                one_row_over = experiment.on(ids[:1].repeat(experiment.size))
                second = _written_by_step(one_row_over, candidates)
            except Exception:  # The step may need varied rows, such as some of each class.
                second = _written_by_step(experiment.on(torch.cat([ids[1:], ids[-1:]])), candidates)
            self._statistics = {i for i in candidates if not first[i].equal(second[i])}
        return candidates - (self._statistics or set())


def _written_by_step(experiment: Experiment, places: set[int]) -> dict[int, Tensor]:
    """Some of the model's tensors as a training step leaves them. The model is left as it was."""
    model = experiment.model
    model.enter(experiment.context)
    with model.evaluating(experiment.evaluation):
        experiment.training_loss()  # This takes on the context's modes again.
        tensors = model.tensors()
        return {place: tensors[place].detach().clone() for place in places}
