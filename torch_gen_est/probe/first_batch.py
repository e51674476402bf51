"""Finding out from the first batch which experiments the step can bear."""

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import is_out_of_memory, is_user_error
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.probe.setbacks import Setbacks, Task
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.rows.batches import MisfitError
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror
from torch_gen_est.watch.samples import fingerprint

_WRITES = Task("Finding the weights that the step changes", "all are put back after scoring")
_SIZES = Task("Trying other batch sizes", "the step is taken to work for any")
_PLACES = Task(
    "Checking that rows can be taken out of a batch",
    "the estimate is wrong if a tensor refers to rows by their place, as a graph's edges do",
    risky=True,
)


def first_experiment(
    model: Mirror,
    rows: Rows,
    context: StepContext,
    ids: Tensor,
    can_reread: bool,
    setbacks: Setbacks,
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
    every = tuple(range(len(model.parameters)))
    written = setbacks.attempt(_WRITES, lambda: _written_parameters(real), every)
    model.frozen.thaw(written)
    evaluation = Evaluation(written=written)
    model.load_weights()
    required_batch_size, trial_rows = setbacks.attempt(
        _SIZES, lambda: _bearable_sizes(real), (0, limits.TRIAL_ROWS)
    )
    model.load_weights()
    experiment = Experiment(
        model,
        rows,
        context,
        evaluation=evaluation,
        required_batch_size=required_batch_size,
        trial_rows=trial_rows,
    )
    if rows.stored and setbacks.attempt(
        _PLACES, lambda: _refers_to_places(experiment.on(ids), can_reread), False
    ):
        raise MisfitError.of(
            "the batch has a tensor that refers to its rows by their place, as a graph's edges do, "
            "so no row can be taken out of it"
        )
    return experiment


def _written_parameters(real: Experiment) -> tuple[int, ...]:
    """The positions of the parameters that the step itself changes."""
    model, batch, before = real.model, real.batch(), {}
    own = [parameter.data for parameter in model.parameters]
    try:
        for index, parameter in enumerate(model.parameters):
            parameter.data = parameter.data.clone()  # Frozen weights are shared.
            if parameter.is_floating_point():
                # An average starts equal to its source, so its update shows only if they differ.
                parameter.data.add_((1 + index % 31) / 1024)
                before[index] = fingerprint([parameter])
        model.loss(batch, real.context)
        now = model.parameters
        return tuple(i for i, old in before.items() if not fingerprint([now[i]]).equal(old))
    finally:
        for parameter, data in zip(model.parameters, own, strict=True):
            parameter.data = data


def _bearable_sizes(real: Experiment) -> tuple[int, int]:
    """The only batch size that the step takes, or 0; and the fewest rows for an experiment."""
    try:
        other = Experiment(real.model, real.rows, real.context, evaluation=real.evaluation)
        if other.size == real.size > 2:
            other = other.on(other.ids[:-1])
        other.training_loss()
    except Exception as error:
        if is_out_of_memory(error):
            return 0, limits.FEWEST_TRIAL_ROWS
        if is_user_error(error):
            return real.size, limits.TRIAL_ROWS
        raise
    return real.size if _needs_flushing(real) else 0, limits.TRIAL_ROWS


def _needs_flushing(real: Experiment) -> bool:
    """Whether the step keeps rows of earlier batches, which only a full batch pushes out."""
    if real.size < 4:
        return False
    half = real.on(real.ids[: real.size // 2])

    def loss(of: Experiment, after: Experiment) -> Tensor:
        for experiment in (after, of):
            real.model.load_weights()
            value = experiment.training_loss()
        return torch.tensor(torch.nan) if value is None else value.detach()

    def remembers(experiment: Experiment) -> bool:
        return not close(loss(experiment, after=real), loss(experiment, after=half))

    return remembers(half) and not remembers(real)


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
