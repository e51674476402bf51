"""The parts of a training step, as the user's loop runs them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import UsersCode
from torch_gen_est.step.lending import Lender

STEP = UsersCode(
    "repeating the training step on other rows",
    "make the step work for any rows of the data set, in training and in evaluation mode; the "
    "traceback above shows where it failed",
)


class Runner(Lender):
    """Runs the user's code on the lent model. This class stands for a plain PyTorch loop.

    Call its methods only inside :meth:`lend`. A subclass adds what a framework does around them.

    Attributes:
        manual: Whether the step itself runs the backward pass and steps the optimizers.
        edits_gradients: Whether anything happens between the backward pass and the update.
        clips: Whether that is known to include clipping.
        has_batch_hooks: Whether :meth:`deliver` runs the user's code.
        passes_closure: Whether the optimizer's ``step`` is given a closure.
        learner: Whatever trains the lent weights, while they train. Its ``optimizers`` stand in
            for the user's.
    """

    manual = False
    has_batch_hooks = False
    passes_closure = False
    learner: Any = None

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Any],
        clip: Callable[[Any], object] | None,
    ) -> None:
        self._optimizer, self._step, self._clip = optimizer, step, clip
        self.edits_gradients = self.clips = clip is not None
        super().__init__(model, [step, model.forward])

    @property
    def optimizers(self) -> Sequence[Optimizer]:
        """The user's own optimizers."""
        return [self._optimizer]

    def stand_in(self, value: Any) -> Any:
        if self.learner and isinstance(value, Optimizer):
            for users, own in zip(self.optimizers, self.learner.optimizers, strict=False):
                if value is users:
                    return own
        return super().stand_in(value)

    def deliver(self, batch: Any, evaluate: bool) -> Any:
        """Do to a batch what the loop does between the loader and the step."""
        return batch

    def step(self, batch: Any) -> Any:
        """Run the user's training step, and return what it returns."""
        with STEP:
            return self._step(self.model, batch)

    def zero_grad(self, optimizer: Optimizer) -> None:
        optimizer.zero_grad()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        with STEP:
            loss.backward(*args, **kwargs)

    def edit_gradients(self, optimizer: Optimizer) -> None:
        """Run whatever comes between the backward pass and the update, such as clipping."""
        if self._clip:
            with STEP:
                self._clip(self.model)

    def update(self, optimizer: Optimizer, closure: Callable[[], Any]) -> None:
        """Step the optimizer, on the gradients that ``closure`` computes."""
        if self.passes_closure:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()


def loss_of(output: Any) -> Tensor | None:
    """Return the loss in what a training step returns."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None
