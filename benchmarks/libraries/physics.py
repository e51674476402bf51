"""PINA, through its own trainer, whose batches hold labelled tensors by condition."""

from functools import partial
from typing import Any

import numpy as np
import torch
from pina import Condition, LabelTensor, Trainer
from pina.equation import Equation
from pina.model import FeedForward
from pina.operator import grad
from pina.optim import TorchOptimizer
from pina.problem import BaseProblem
from pina.solver import PhysicsInformedSingleModelSolver, SupervisedSingleModelSolver

from benchmarks.libraries.common import BATCH, Fitted, OwnFit, Setups, tabular

INPUTS = [f"x{index}" for index in range(8)]


def residual(points: LabelTensor, u: LabelTensor) -> LabelTensor:
    """Returns how far the slope of ``u`` along x0 is from a source that varies quickly."""
    source = torch.sin(points["x0"]) + torch.sin(5 * points["x1"] * points["x2"])
    return grad(u, points, components=["u"], d=["x0"]) - source


def problem(rows: np.ndarray, informed: bool) -> BaseProblem:
    x, y = (torch.from_numpy(column[rows]) for column in tabular())
    goal = (
        {"equation": Equation(residual)} if informed else {"target": LabelTensor(y[:, None], "u")}
    )

    class Problem(BaseProblem):
        input_variables, output_variables = INPUTS, ["u"]
        conditions = {"points": Condition(input=LabelTensor(x, INPUTS), **goal)}  # noqa: RUF012

    return Problem()


def fit(informed: bool, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    kind = PhysicsInformedSingleModelSolver if informed else SupervisedSingleModelSolver
    network = FeedForward(len(INPUTS), 1, layers=[64, 64], func=torch.nn.SiLU)
    solver = kind(problem(rows, informed), network, TorchOptimizer(torch.optim.Adam, lr=1e-2))
    trainer = Trainer(solver, batch_size, max_epochs=25, **options)
    trainer.train()

    def score(rows: np.ndarray) -> dict[str, float]:
        other = kind(problem(rows, informed), network)
        quiet = {**options, "callbacks": []}
        judge = Trainer(other, BATCH, train_size=0.0, test_size=1.0, **quiet)
        # The library's data module cannot validate outside a fit. Its test is the same step.
        loss = judge.test(verbose=False)[0]["test_loss_epoch"]
        return {"loss": loss, "val_loss_epoch": loss}

    return Fitted(solver, trainer.callbacks, score)


SETUPS: Setups = {
    "supervised": OwnFit(partial(fit, False), "val_loss_epoch"),
    "physics-informed": OwnFit(partial(fit, True), "val_loss_epoch"),
}
