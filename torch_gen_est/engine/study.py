"""Getting to know a run from its first rows."""

import warnings
from dataclasses import replace

import torch

from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.engine.options import Options
from torch_gen_est.methods.onsager.assumptions import objections
from torch_gen_est.scoring.detect.match import recognise
from torch_gen_est.scoring.experiment import Experiment
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.training.checks import cannot_step
from torch_gen_est.training.model_copy import guarding


def study(experiment: Experiment, options: Options, notices: Notices) -> Objective | None:
    """The step's objective, or None if it returns no loss. A refusal lists all that is wrong."""
    training = experiment.scratch.training
    with guarding(training.model):
        survey = experiment.survey()
    if survey is None:
        return None
    causes, objective = cannot_step([training.optimizer]), None
    try:
        with warnings.catch_warnings():  # About the wrong guesses that we try.
            warnings.simplefilter("ignore")
            objective = recognise(experiment, survey, options.loss, options.target)
    except UnsupportedSetupError as error:
        causes += error.causes
    if causes or objective is None:
        if options.method in ("onsager", "paper"):
            causes += objections(experiment, objective)
        raise UnsupportedSetupError(causes)

    experiment.store.lend = experiment.keeps_batch()
    try:
        with torch.no_grad():
            experiment.read(objective.tap)
    except RuntimeError:
        objective = replace(objective, differentiates=True)
    if not objective.exact:
        notices.warn(
            "inexact",
            "loss= is not the loss that the training step minimises. The logged errors are those "
            f"of loss= on {objective.tap.describe(experiment.scratch)}; check that this is what you "
            "meant.",
        )
    return check_noise(experiment, objective, notices)


def check_noise(experiment: Experiment, objective: Objective, notices: Notices) -> Objective:
    """The objective, marked as noisy if the step's prediction is random in evaluation mode."""
    first, second = (experiment.read(objective.tap, seed=seed)[0] for seed in (0, 1))
    if first.allclose(second, equal_nan=True):
        return objective
    notices.warn(
        "noise",
        "The training step is random even in evaluation mode, so the estimate is the error "
        "with that noise added. If you predict without it, put the noise or dropout under "
        "`if self.training`.",
    )
    return replace(objective, noisy=True)
