"""Finding out from the first batch which experiments the step can bear."""

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import is_out_of_memory, is_user_error
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.rows.batches import MisfitError
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror
from torch_gen_est.watch.weights import fingerprint


def first_experiment(
    model: Mirror, rows: Rows, context: StepContext, ids: Tensor, can_reread: bool
) -> Experiment | None:
    """An experiment that the step can bear, or None if it returns no loss.

    Args:
        ids: The rows of a real batch, on which the step is known to work.
        can_reread: Whether the data set's items can be read again, one by one.
    """
    model.load_weights()
    with model.guarding_original():
        real = Experiment(model, rows, context, ids, evaluation=Evaluation())
        if real.training_loss() is None:
            return None
    evaluation = Evaluation(written=_written_parameters(real))
    required_batch_size, trial_rows = 0, limits.TRIAL_ROWS
    try:
        other = Experiment(model, rows, context, evaluation=evaluation)
        if other.size == len(ids) > 2:
            other = other.on(other.ids[:-1])
        other.training_loss()
    except Exception as error:
        if is_out_of_memory(error):
            trial_rows = limits.FEWEST_TRIAL_ROWS
        elif is_user_error(error):
            required_batch_size = len(ids)
        else:
            raise
    model.load_weights()
    experiment = Experiment(
        model,
        rows,
        context,
        evaluation=evaluation,
        required_batch_size=required_batch_size,
        trial_rows=trial_rows,
    )
    if rows.stored and _refers_to_places(experiment.on(ids), can_reread):
        raise MisfitError.of(
            "the batch has a tensor that refers to its rows by their place, as a graph's edges do, "
            "so no row can be taken out of it"
        )
    return experiment


def _written_parameters(real: Experiment) -> tuple[int, ...]:
    """The positions of the parameters that the step itself changes."""
    model, batch, before = real.model, real.batch(), {}
    for index, parameter in enumerate(model.parameters):
        if parameter.is_floating_point():
            # An average starts equal to what it follows, so its update shows only if they differ.
            parameter.data.add_((1 + index % 31) / 1024)
            before[index] = fingerprint([parameter])
    model.loss(batch, real.context)
    written = [i for i, old in before.items() if not fingerprint([model.parameters[i]]).equal(old)]
    model.load_weights()
    return tuple(written)


def _refers_to_places(real: Experiment, can_reread: bool) -> bool:
    """Whether some tensor of the batch goes with the order of its rows, as an edge list does.

    The suspects are tensors with no entry for each row, and those with a column for each row.
    """
    fields = real.layout.split(real.batch())
    has_row_columns = real.required_batch_size and any(real.size in f.shape[1:] for f in fields)
    if not (has_row_columns or real.layout.shares_tensors):
        return False
    loss = real.loss()
    if loss is None:
        return False
    # Reading other items again would have shown that a shared tensor is constant. Without that,
    # a step that fails on half of the rows gives it away.
    if not (has_row_columns or can_reread) and _fails(real.on(real.ids[: max(2, real.size // 2)])):
        return True
    reseeded, reordered = real.loss(seed=1), real.on(torch.roll(real.ids, 1)).loss()
    if reseeded is None or reordered is None:
        return False
    return close(loss, reseeded) and not close(loss, reordered)


def _fails(experiment: Experiment) -> bool:
    try:
        experiment.loss()
    except Exception as error:
        if not is_user_error(error):
            raise
        return True
    return False
