"""A run that is being followed: the parts that exist once the step has been studied."""

from dataclasses import dataclass
from typing import Any

import torch

from torch_gen_est.base.errors import refusal
from torch_gen_est.engine import checkpoint, ensembles
from torch_gen_est.engine.choice import Methods
from torch_gen_est.engine.estimates import Estimates
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.results import Results
from torch_gen_est.method import Run
from torch_gen_est.watch.checks import warn_if_fitted
from torch_gen_est.watch.recorder import Recorder
from torch_gen_est.watch.weights import Blend


@dataclass(frozen=True)
class Following:
    """It is built whole, at the first batch for which the step gives a loss."""

    run: Run
    methods: Methods
    estimates: Estimates

    @property
    def description(self) -> str | None:
        """The method, the meaning of the estimate and the copies' path, once all are known."""
        run, methods, fixed = self.run, self.methods, self.run.rows.fixed
        if not (methods.reason and run.clock.steps):
            return None
        parts = {
            f'method="{methods.name}": {methods.reason}.': True,
            f"The estimate is {run.scorer.meaning}.": True,
            "That depends on the batch size, which a small fold may not reach.": run.scorer.grows,
            f"The step takes {fixed} rows only, so smaller batches repeat some.": fixed,
            "Rows are read again by index.": not run.rows.stored,
            "Held-out rows get the loader's augmentation or mixup too. To score clean ones, move "
            "that into on_after_batch_transfer, under `if self.trainer.training`.": (
                run.intake.augmented
            ),
        }
        path = [f"The copies run {methods.folds.copies.path}."] if methods.folds else []
        return " ".join([*(part for part, holds in parts.items() if holds), *path])

    def repeat(self, blends: list[Blend], own: bool, unexplained: bool) -> None:
        """Do to the copies what was done to the weights between steps, or warn.

        ``own`` says that some of the blends change the model itself, and not just its average.
        """
        run, methods = self.run, self.methods
        if blends and methods.prefer_folds("the weights are averaged") and methods.folds:
            methods.folds.copies.blend(blends)
            self.estimates.averaging = methods.folds.copies.averaging
            for blend in blends:
                warn_if_fitted("a buffer", blend.amount, run.notices)
        else:
            unexplained |= own and run.training.averaged is None
        if unexplained and not run.clock.steps:
            raise refusal(
                "the weights changed before any optimizer step was seen",
                "initialise them before training, and in a plain loop call optimizer.step() "
                "inside `with tracker.batch(batch)`",
            )
        if unexplained:
            run.notices.warn(
                "outside change",
                "The model's weights or buffers were changed between optimizer steps (by clamping, "
                "pruning or loading, say). The estimate does not describe them: if the change "
                "affects the model's predictions, it can be far off. Make it part of the model's "
                "forward pass, or use a validation set.",
            )

    def results(self, recorder: Recorder) -> Results | None:
        run, folds, context = self.run, self.methods.folds, recorder.context
        if context is None:
            return None
        copies = folds.weights() if folds and run.scorer.objective is None else None
        assignment = folds.assignment(context) if folds else None
        return Results(run, context, assignment, copies, self.estimates.target)

    def state_dict(self, recorder: Recorder, options: Options, history: History) -> dict[str, Any]:
        run, folds = self.run, self.methods.folds
        state = {
            "format": checkpoint.FORMAT,
            "identity": checkpoint.identity(run.scratch.module, options),
            "steps": run.clock.steps,
            "epochs": run.clock.epochs,
            "weights": recorder.weights.parameters,
            "average": recorder.weights.average,
            "settings": recorder.optimizer.left,
            "indexed": not run.rows.stored,
            "keys": torch.tensor(run.rows.keys),
            "counts": run.intake.counts.state_dict(),
            "methods": self.methods.state_dict(),
            "history": history.state_dict(),
        }
        if options.ensemble and folds and recorder.context:
            with run.training.isolated():
                state["ensemble"] = ensembles.parts(run, folds, self.estimates, recorder.context)
        return state
