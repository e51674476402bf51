"""Algorithm 1 of Han and Imaizumi (arXiv 2505.04898): gradient descent that estimates its error."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torch_gen_est.algorithms.derivatives import derivatives
from torch_gen_est.algorithms.exact import ExactRecursion
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.onsager.problem import HalfSquaredError, Problem
from torch_gen_est.onsager.record import OnsagerRecord, as_ranges


def algorithm_1(
    model: nn.Sequential, x: Tensor, y: Tensor, lr: float | Sequence[float], steps: int
) -> Iterator[OnsagerRecord]:
    """Train ``model`` in place by the paper's augmented gradient descent, and yield each step.

    Every step is on all rows, and on half the mean squared error. A step is taken when its record
    is asked for, so leaving the loop stops the training. A step's time grows with the square of the
    number of steps before it.

    Args:
        model: ``nn.Linear`` layers, and activations that act on each entry alone.
        x, y: The features (m, n), and the targets (m,) or (m, outputs). The paper assumes
            independent features of unit variance, and a warning says if they are far from that.
        lr: The learning rate, or one for each ``nn.Linear``.
        steps: The number of steps.

    >>> _ = torch.manual_seed(0)
    >>> x = torch.randn(60, 100)
    >>> model = nn.Sequential(nn.Linear(100, 3), nn.Tanh(), nn.Linear(3, 1))
    >>> *_, last = algorithm_1(model, x, x[:, 0], lr=0.2, steps=10)
    >>> last.train_error < last.test_error, last.rho.shape
    (True, torch.Size([10, 3, 3]))
    """
    return _descend(Problem(model, x, y, lr, steps))  # Bad input raises here, not in the loop.


@torch.inference_mode(False)
@torch.enable_grad()
def _descend(problem: Problem) -> Iterator[OnsagerRecord]:
    """Take the paper's six steps, again and again. The recursion works on the mean loss."""
    x, y, first, rest = problem.x, problem.y, problem.first, problem.rest
    loss, m, rows = HalfSquaredError(), len(x), torch.arange(len(x), device="cpu")
    recursion = ExactRecursion(problem.spectrum, first.out_features, like=x)
    for step in range(problem.steps):
        # 1. Forward propagation.
        pre_activation = first(x)
        prediction = rest(pre_activation)

        # 2. Backward propagation.
        mean_loss = loss(prediction, y).mean()
        gradients = torch.autograd.grad(mean_loss, problem.parameters, retain_graph=True)

        # 3. Each row's pre-gradient and its derivative. Autograd stands in for the paper's sums.
        pre_gradient, second = derivatives(loss, prediction, y, pre_activation, ["hessian"])
        curvature = second["hessian"]

        # 4. The Onsager correction coefficients, tau and rho.
        recursion.resize(m, m, step + 1)
        recursion.set_curvature(rows, curvature / m, scales=x.new_ones(m))
        recursion.advance(Rule(problem.rates[0]), rows, pre_gradient / m)

        with torch.no_grad():
            # 5. The gradient updates.
            for weight, gradient, rate in zip(
                problem.parameters, gradients, problem.rates, strict=True
            ):
                weight.sub_(gradient, alpha=rate)

            # 6. The estimate. It is NaN if the recursion has blown up.
            pre_activation = first(x)
            corrected = pre_activation + recursion.correction()
            if not problem.is_stable(recursion, curvature):
                corrected.fill_(torch.nan)
            test, train = (2 * loss(rest(u), y).mean().item() for u in (corrected, pre_activation))

        tau = recursion.tau()
        yield OnsagerRecord(
            step=step + 1,
            test_error=test,
            train_error=train,
            pre_gradient=pre_gradient.cpu(),
            curvature=curvature.cpu(),
            rho=recursion.rho().cpu(),
            tau=None if tau is None else tau.cpu(),
            blocks=as_ranges(recursion.spans()),
            corrected=corrected.cpu(),
        )
