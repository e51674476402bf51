"""Getting to know a run from its first rows."""

import warnings
from dataclasses import replace

import torch

from torch_gen_est.capture.objective import Objective
from torch_gen_est.capture.probe import Probe
from torch_gen_est.capture.recognition import recognise
from torch_gen_est.capture.replica import guarding
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.preflight import cannot_step
from torch_gen_est.errors import Notices, UnsupportedSetupError
from torch_gen_est.estimators.onsager.structure import objections


def study(probe: Probe, options: Options, notices: Notices) -> Objective | None:
    """The step's objective, or None if it returns no loss. A refusal lists all that is wrong."""
    routine = probe.twin.routine
    with guarding(routine.model):
        survey = probe.survey()
    if survey is None:
        return None
    causes, objective = cannot_step([routine.optimizer]), None
    try:
        with warnings.catch_warnings():  # About the wrong guesses that we try.
            warnings.simplefilter("ignore")
            objective = recognise(probe, survey, options.loss, options.target)
    except UnsupportedSetupError as error:
        causes += error.causes
    if causes or objective is None:
        if options.method in ("onsager", "paper"):
            causes += objections(probe, objective)
        raise UnsupportedSetupError(causes)

    probe.store.lend = probe.keeps_batch()
    try:
        with torch.no_grad():
            probe.read(objective.readout)
    except RuntimeError:
        objective = replace(objective, differentiates=True)
    if not objective.exact:
        notices.warn(
            "inexact",
            "loss= is not the loss that the training step minimises. The logged errors are those "
            f"of loss= on {objective.readout.describe(probe.twin)}; check that this is what you "
            "meant.",
        )
    return check_noise(probe, objective, notices)


def check_noise(probe: Probe, objective: Objective, notices: Notices) -> Objective:
    """The objective, marked as noisy if the step's prediction is random in evaluation mode."""
    first, second = (probe.read(objective.readout, seed=seed)[0] for seed in (0, 1))
    if first.allclose(second, equal_nan=True):
        return objective
    notices.warn(
        "noise",
        "The training step is random even in evaluation mode, so the estimate is the error "
        "with that noise added. If you predict without it, put the noise or dropout under "
        "`if self.training`.",
    )
    return replace(objective, noisy=True)
