"""Getting to know a step by experiment: how it can be scored, and whether its loss has a name."""

import warnings
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import is_out_of_memory, is_user_error
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import Cause, Notices, UnsupportedSetupError
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.options import Options
from torch_gen_est.onsager.assumptions import objections
from torch_gen_est.probe.detect.given_loss import WITHOUT_LOSS, is_masked
from torch_gen_est.probe.detect.match import BROADCAST, recognise
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.probe.modes import converting_modules, unmixed
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.replica.model_copy import ModelCopy, guarding
from torch_gen_est.rows.batches import MisfitError
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.scorer import Scorer, black_box
from torch_gen_est.watch.weights import fingerprint

BLACK_BOX = "the step's loss was not recognised as a mean over rows of one prediction's error"
GIVE_LOSS = (
    "pass the error as loss=, a function of (prediction, target) with one value per row, such as "
    "lambda p, y: (p - y) ** 2"
)


def first_experiment(
    scratch: ModelCopy, rows: Rows, context: StepContext, ids: Tensor
) -> Experiment | None:
    """One that the step can bear, given the ids of a real batch. None if it returns no loss."""
    with guarding(scratch.training.model):
        real = Experiment(scratch, rows, context, ids)
        if scratch.loss(real.batch(), context) is None:
            return None
    scratch.training.written = _written(real)
    try:
        other = Experiment(scratch, rows, context)
        if other.size == len(ids):
            other = other.on(other.ids[:-1]) if other.size > 2 else other
        scratch.loss(other.batch(), context)
    except Exception as error:
        if is_out_of_memory(error):
            rows.trial_rows = limits.FEWEST_TRIAL_ROWS
        elif is_user_error(error):
            rows.fixed = len(ids)
        else:
            raise
    scratch.load_weights()
    if isinstance(rows, RowTable) and _refers_to_places(real, rows):
        raise MisfitError.of(
            "the batch has a tensor that refers to its rows by their place, as a graph's edges do, "
            "so no row can be taken out of it"
        )
    return Experiment(scratch, rows, context)


def _written(real: Experiment) -> tuple[int, ...]:
    """The weights are first moved apart, as an average starts equal to what it follows."""
    scratch, batch = real.model, real.batch()
    moved = [(i, p) for i, p in enumerate(scratch.parameters) if p.is_floating_point()]
    before = [fingerprint([p.data.add_((1 + i % 31) / 1024)]) for i, p in moved]
    scratch.loss(batch, real.context)
    pairs = zip(moved, before, strict=True)
    written = tuple(i for (i, p), old in pairs if not fingerprint([p]).equal(old))
    scratch.load_weights()
    return written


def _refers_to_places(real: Experiment, rows: RowTable) -> bool:
    """Whether a part of the batch has no entry per row, or a column per row, and order matters."""
    fields = real.layout.split(real.batch())
    square = rows.fixed and any(real.size in field.shape[1:] for field in fields)
    if not (square or real.layout.shares_tensors) or (first := real.loss()) is None:
        return False
    if not (square or rows.source.reader):  # Nothing has shown that such a part is constant.
        try:
            real.on(real.ids[: max(2, real.size // 2)]).loss()
        except Exception as error:
            if not is_user_error(error):
                raise
            return True
    again, turned = real.loss(seed=1), real.on(real.ids.roll(1)).loss()
    return again is not None and turned is not None and close(first, again) > close(first, turned)


def study(
    experiment: Experiment, options: Options, ranks: Ranks, notices: Notices, named: bool = True
) -> Scorer:
    """Also settles how the step is evaluated. Unless ``named``, it is taken as a black box."""
    training, rows = experiment.model.training, experiment.rows
    named = named and not (rows.fixed or rows.one_row_batches)
    with checked_on_cpu(training.device), warnings.catch_warnings():
        warnings.filterwarnings("ignore")  # About the wrong guesses that we try.
        said = Notices(deferred=True)
        objective = _settle(experiment, options, said, named)
        masked = objective and not objective.exact and is_masked(experiment, objective)
    said.hand_to(notices)
    found = objective and (objective.loss.name, objective.exact, objective.averaged)
    if not ranks.agree(found) and named:
        return study(experiment, options, ranks, notices, named=False)
    training.evaluation = ranks.gather(training.evaluation)[0]
    scorer = black_box(experiment) if objective is None else Scorer(objective, objective.averaged)
    scorer = replace(scorer, averaged=ranks.gather(scorer.averaged)[0])
    if isinstance(rows, RowTable):
        rows.lend = experiment.keeps_batch()
    try:
        scorer.read(experiment.model, experiment.batch(), experiment.size, experiment.context)
    except Exception as error:
        if not is_user_error(error):
            raise
        scorer = replace(scorer, differentiates=True)
    if objective and not objective.exact and masked:
        notices.warn(
            "masked",
            "The training step ignores some targets (a mask), but loss= counts them all, with "
            f"whatever stands in for them. If those are not real values, {WITHOUT_LOSS}.",
        )
    elif objective and not objective.exact:
        notices.warn(
            "inexact",
            "loss= is not the loss that the training step minimises. The logged errors are those "
            f"of loss= on {objective.tap.describe(experiment.model)}; check that this is what "
            "you meant.",
        )
    check_noise(experiment, scorer, notices)
    return scorer


def needs_predictions(experiment: Experiment, options: Options) -> list[Cause]:
    """What was asked for that a black box cannot give."""
    way, causes = GIVE_LOSS, []
    if experiment.rows.fixed or experiment.rows.one_row_batches:
        way = "make the step work for a batch of any number of rows"
    if options.loss is not None:
        problem = "loss= needs the step's prediction, which could not be read"
        causes.append(Cause(problem, WITHOUT_LOSS))
    elif options.metrics:
        remedy = f"{way}; or log the metric in validation_step, and pass validate=True instead"
        causes.append(Cause(f"metrics= needs each row's prediction, but {BLACK_BOX}", remedy))
    if options.method in ("onsager", "paper"):
        remedy = 'use method="folds"' + (
            "" if options.loss else f"; or, if it is such a mean, {way}"
        )
        causes += [Cause(f"{BLACK_BOX} (RMSE is not)", remedy), *objections(experiment, None)]
    return causes


def check_noise(experiment: Experiment, scorer: Scorer, notices: Notices) -> None:
    def read(seed: int = 0) -> Tensor:
        batch = experiment.batch(seed=seed)
        return scorer.read(experiment.model, batch, experiment.size, experiment.context)[0]

    if not close(read(), read(seed=1), again=read):
        notices.warn(
            "noise",
            "The training step is random even in evaluation mode, so the estimate is the error "
            "with that noise added. If you predict without it, put the noise, dropout or mixup "
            "under `if self.training`.",
        )


def _settle(
    experiment: Experiment, options: Options, notices: Notices, named: bool
) -> Objective | None:
    def recognised() -> Objective | None:
        if (survey := experiment.survey()) and survey.broadcast:
            raise UnsupportedSetupError([BROADCAST])
        return (
            recognise(experiment, survey, options.loss, options.target)
            if survey and named
            else None
        )

    training = experiment.model.training
    if kept := converting_modules(experiment, notices):
        # Whatever else differs, a prediction that is the same in both modes was not converted.
        training.evaluation = Evaluation()
        with suppress(Exception):
            if objective := recognised():
                plain, tap = experiment.read(objective.tap)[0], objective.tap
                training.evaluation = Evaluation(kept)
                if close(experiment.read(tap)[0], plain, again=lambda: experiment.read(tap)[0]):
                    training.evaluation = Evaluation()
                    return objective
    training.evaluation = unmixed(experiment, Evaluation(kept))
    with torch.enable_grad():
        return recognised()
