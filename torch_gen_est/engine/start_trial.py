"""Trying the model's starting weights, and shuffles of them, on some of the training rows."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.ensemble.informed import Measures, informed_weights, measure_start
from torch_gen_est.ensemble.starts import redraw_copy
from torch_gen_est.folds.assignment import label_field
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.profile import StepProfile

_SEED = 0x7E57_F01D  # Like the copies' seed, it must be no user's.
Batches = list[tuple[Any, int]]  # Each batch comes with its number of rows.


def set_from_data(
    names: Sequence[str], experiment: Experiment, data: Intake, profile: StepProfile
) -> list[str]:
    """Name those of these weights that a shuffle would make a worse or another kind of start."""
    model, context = experiment.model, experiment.context

    def step(batch: Any) -> Tensor | None:
        with torch.set_grad_enabled(profile.differentiates):
            return model.loss(clone(batch), context, profile.evaluation)

    def measure(batches: Batches, target: Tensor | None, shuffled: Any, seed: int) -> Measures:
        model.load_weights()
        redraw_copy(model, shuffled, _SEED + seed)
        reseed(0, model.device, model.runner.generators)
        try:
            return measure_start(model.module, [partial(step, b) for b, _ in batches], target)
        except Exception:
            if not shuffled:
                raise
            return {}  # The step cannot run on this shuffle, as when a matrix must be invertible.

    try:
        for read in (_from_data_set, _from_known_rows):
            # Rows that training has not reached may be unfit for the step.
            with suppress(Exception):
                model.load_weights()
                if batches := read(data, profile):
                    target = _target(batches, experiment, profile)
                    return informed_weights(names, partial(measure, batches, target))
        return []
    finally:
        model.load_weights()


def _from_data_set(data: Intake, profile: StepProfile) -> Batches:
    """Batches of the user's size from all over the data set, if it can be read by index."""
    source = data.source
    reader, size = source.reader, source.batch_rows
    if not (reader and size and source.rows) or len(data.rows) >= limits.START_ROWS:
        return []
    indices = source.sampled or range(source.rows)
    order = torch.randperm(len(indices), generator=torch.Generator().manual_seed(0), device="cpu")
    count = min(math.ceil(limits.START_ROWS / size), limits.START_BATCHES, len(indices) // size)
    parts = order[: count * size].reshape(count, size).tolist()
    with RandomState(torch.device("cpu"), reader.generators):
        return [(reader.batch([indices[i] for i in part], evaluate=True), size) for part in parts]


def _from_known_rows(data: Intake, profile: StepProfile) -> Batches:
    """Batches of the rows that training has brought so far."""
    rows = data.rows
    parts = rows.chunks(rows.sample(limits.START_ROWS))
    filled = [as_ids(rows.filled(part.tolist(), profile.required_batch_size)) for part in parts]
    return [(rows.batch(ids, evaluate=True), len(ids)) for ids in filled]


def _target(batches: Batches, experiment: Experiment, profile: StepProfile) -> Tensor | None:
    """The rows' targets as ``(rows, columns)``, with a column for each class. None if unknown."""
    parts = []
    for batch, size in batches:
        if profile.objective:
            part = profile.score(experiment.model, clone(batch), size, experiment.context)[1]
        elif (field := label_field(batch, size)) is not None:
            part = field
        else:
            return None
        parts.append(part.detach().reshape(size, -1).cpu())
    if len({part.shape[1] for part in parts}) > 1:
        return None
    table = torch.cat(parts)
    if table.shape[1] == 1 and not table.is_floating_point():
        table = F.one_hot(table[:, 0].unique(return_inverse=True)[1])
    return table.double().nan_to_num()
