"""The user's model and its fold copies as one module."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gen_est.algorithms.conformal import Scores, draws_needed
from torch_gen_est.algorithms.intervals import check_coverage
from torch_gen_est.base.errors import warn
from torch_gen_est.base.nest import copy_to, map_tensors
from torch_gen_est.ensemble.link import BINARY, Link, class_probabilities
from torch_gen_est.ensemble.predicting import chunks, is_leaf, leaves, mean
from torch_gen_est.ensemble.tying import tie_only, tied_names
from torch_gen_est.replica.copying import Memo, rebind_functions
from torch_gen_est.scoring.losses import Scale


class Calibration(NamedTuple):
    """The ``m`` labelled training rows, each as predicted by the copy that held it out.

    Attributes:
        fold: ``(m,)``, that copy's index.
        prediction, target: ``(m, ...)``, as the loss was given them.
        scale: What ``prediction`` is.
        link: How the model's output is related to it.
        groups: ``(m,)``, a number for each row's group; None if the rows are independent.
    """

    fold: Tensor
    prediction: Tensor
    target: Tensor
    scale: Scale
    link: Link
    groups: Tensor | None = None


class Ensemble(nn.Module):
    """The mean of a model and its fold copies, with prediction intervals and sets by CV+.

    It is called like the model, and its output has the same form: logits are averaged as logits,
    log-probabilities are normalised again, and integers are put to the vote.

    Intervals and sets aim at ``coverage`` on average over new rows, not for each one. For a
    training procedure fixed in advance, CV+ guarantees about ``2 * coverage - 1``. With groups,
    each counts as one draw, and the coverage is that of a row from a new group.

    Args:
        model: The model that was trained on all rows. Like the copies it is held, not copied.
        copies: ``copies[k]`` held out fold ``k``.
        calibration: The held-out predictions, or the reason why there are none.

    Attributes:
        members: The model, then the copies. A frozen parameter is one object in all of them.
    """

    def __init__(
        self, model: nn.Module, copies: Sequence[nn.Module], calibration: Calibration | str
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList([model, *copies])
        self._set_calibration(calibration)
        self.eval()

    @classmethod
    def from_state_dict(cls, model: nn.Module, state: Mapping[str, Any]) -> "Ensemble":
        """Rebuild a saved ensemble from a fresh instance of its model, which is left as it is."""
        extra = state.get("_extra_state")
        if not isinstance(extra, Mapping) or "copies" not in extra:
            raise ValueError("This is not an ensemble's state. Save `ensemble.state_dict()`.")
        first, tied = _copy_of(model, {}), extra.get("tied", ())
        named = first.named_parameters(remove_duplicate=False)
        common = {id(parameter): parameter for name, parameter in named if name in tied}
        copies = [_copy_of(first, common) for _ in range(extra["copies"])]
        ensemble = cls(first, copies, calibration="")  # The state brings the calibration.
        ensemble.load_state_dict(state)
        return ensemble

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Call every member with these arguments, and average the outputs."""
        return mean([_call(member, args, kwargs) for member in self.members])

    def predict_interval(self, x: Any, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return ``(low, high)`` for a regression's target, in the output's shape and units.

        ``x`` is the model's argument, or a tuple of them if it needs several. Each column is
        covered on its own. Where a copy's output is not finite, both bounds are NaN.
        """
        rows = self._calibration_for(coverage)
        if rows.scale != "value":
            raise TypeError("predict_interval is for regression. For a classifier use predict_set.")
        prediction = rows.prediction.double().reshape(len(rows.fold), -1)
        residuals = prediction - rows.target.double().reshape(prediction.shape)
        slope = prediction.new_tensor(rows.link.slope)  # It converts to the output's units.
        scores = self._scores((slope * residuals).abs(), rows, coverage, "the bounds are infinite")
        lows, highs = [], []
        with self._evaluating():
            for like, centres in self._outputs(x, rows.link, prediction.shape[1]):
                low = -scores.upper(-centres, coverage)
                high = scores.upper(centres, coverage)
                # Below a coverage of one half, the two bounds can cross.
                lows.append(low.minimum(high).reshape(like.shape).to(like.dtype).to(like.device))
                highs.append(high.maximum(low).reshape(like.shape).to(like.dtype).to(like.device))
        return _joined(lows), _joined(highs)

    def predict_set(self, x: Any, coverage: float = 0.9) -> Tensor:
        """Return the classes that each row may have, as booleans ``(rows, classes)``.

        A binary model has two classes. The score is one less the class's probability. A set is
        empty if no class is as likely as true classes tend to be, and full if a copy's output is
        NaN. A soft training target counts as its likeliest class.
        """
        rows = self._calibration_for(coverage)
        if rows.scale == "value":
            raise TypeError("predict_set is for classifiers. For regression use predict_interval.")
        labels = _labels(rows)
        held_out = class_probabilities(rows.prediction.double(), rows.scale).flatten(1)
        # The score -p ranks rows as 1 - p does, and does not round small probabilities away.
        scores = self._scores(-held_out.gather(1, labels), rows, coverage, "every class is kept")
        width = 1 if rows.link.scale in BINARY else held_out.shape[1]
        sets = []
        with self._evaluating():
            for like, outputs in self._outputs(x, rows.link, width):
                chances = torch.stack([class_probabilities(o, rows.link.scale) for o in outputs])
                sets.append(scores.admits(-chances, coverage).to(like.device))
        return _joined(sets)

    def get_extra_state(self) -> dict[str, Any]:
        """Add the calibration to ``state_dict()``, as plain data that ``weights_only`` loads."""
        rows: Any = self._calibration
        if isinstance(rows, Calibration):
            rows = {**rows._asdict(), "link": rows.link._asdict()}
        state = {"copies": len(self.members) - 1, "calibration": rows}
        tied = tied_names(self.members)
        return {**state, "tied": tied} if tied else state

    def set_extra_state(self, state: Any) -> None:
        """Take the calibration from what :meth:`get_extra_state` returned.

        Torch calls this before it loads the members, which then share just what the saved ones did.
        """
        tie_only(self.members, state.get("tied", ()))
        rows = state["calibration"]
        if not isinstance(rows, str):
            rows = Calibration(**{**rows, "link": Link(**rows["link"])})
        self._set_calibration(rows)

    def _set_calibration(self, rows: Calibration | str) -> None:
        """Check the calibration, and keep a copy of it.

        Its tensors are not buffers, because they must stay on the CPU at full precision, and a
        state that is loaded may have another number of rows.
        """
        if isinstance(rows, Calibration):
            if not len(rows.fold):
                rows = "No training row has a label, so there is nothing to calibrate on."
            elif rows.fold.min() < 0 or rows.fold.max() >= len(self.members) - 1:
                raise ValueError(
                    f"The calibration's folds run from {rows.fold.min()} to {rows.fold.max()}, but "
                    f"the ensemble has {len(self.members) - 1} copies."
                )
        self._calibration = copy_to(rows, "cpu")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Ensemble":
        """Convert the tensors as any module does, and then tell each member what has changed.

        A LightningModule learns its ``device`` and ``dtype`` only from its own ``to``, which
        torch does not call on a submodule. An empty tensor shows what ``fn`` does to the two.
        """
        super()._apply(fn, recurse)
        if not recurse:
            return self
        for member in self.members:
            device = getattr(member, "device", None)
            dtype = getattr(member, "dtype", None)
            if isinstance(device, torch.device) and isinstance(dtype, torch.dtype):
                probe = fn(torch.empty(0, device=device, dtype=dtype))
                if probe.dtype != dtype:
                    member.to(probe.dtype)
                if probe.device != device:
                    member.to(probe.device)
        return self

    def _calibration_for(self, coverage: float) -> Calibration:
        """Return the calibration, or raise if there is none or ``coverage`` is not valid."""
        check_coverage(coverage)
        if isinstance(self._calibration, str):
            raise RuntimeError(self._calibration)
        return self._calibration

    def _scores(self, values: Tensor, rows: Calibration, coverage: float, otherwise: str) -> Scores:
        """Collect the conformal scores ``(m, columns)`` of the held-out rows.

        If they are too few for ``coverage``, a warning says so, with ``otherwise`` as the result.
        """
        broken = int((~values.isfinite()).any(1).sum())
        if broken:
            raise RuntimeError(
                f"The held-out prediction or the target of {broken} training rows is not finite, "
                "so the ensemble cannot be calibrated. Remove rows with missing values, or lower "
                "the learning rate if training diverged."
            )
        scores = Scores(values, rows.fold, len(self.members) - 1, rows.groups)
        needed = draws_needed(coverage)
        if scores.draws < needed:
            unit = "rows" if rows.groups is None else "groups"
            warn(
                f"coverage={coverage} needs at least {needed} training {unit}, and there are "
                f"{scores.draws}, so {otherwise}. Ask for a coverage of at most "
                f"{scores.draws}/{scores.draws + 1}, or train on more {unit}."
            )
        return scores

    def _outputs(self, x: Any, link: Link, width: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Run the fold copies on ``x``, chunk by chunk, and yield two tensors for each chunk.

        The first is one copy's prediction, whose shape, dtype and device a result should have. The
        second holds all copies' predictions as ``(folds, rows, width)``, in float64 on the CPU.
        """
        model, *copies = self.members
        args = x if type(x) is tuple and not _takes_one_argument(model) else (x,)
        for chunk in chunks(args, width * len(copies)):
            outputs = [leaves(_call(member, chunk, {}))[link.leaf] for member in copies]
            like = outputs[0]
            if width not in (like.shape[1:].numel(), like.numel()):
                raise ValueError(
                    f"The model's output has the shape {tuple(like.shape)}, but the ensemble was "
                    f"calibrated on rows of {width} numbers. Pass rows shaped as in training."
                )
            stack = torch.stack(outputs).cpu().double()
            yield like, stack.reshape(len(copies), like.numel() // width, width)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """A context of evaluation without gradients, after which each module has its mode back."""
        modes = {module: module.training for module in self.modules()}
        try:
            self.eval()
            with torch.no_grad():
                yield
        finally:
            self.train(modes[self])
            for module, mode in modes.items():
                module.training = mode


def _call(member: nn.Module, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Call a member on its own clone of the inputs, since a model may change them in place."""
    args, kwargs = map_tensors(torch.clone, (args, kwargs), is_leaf)
    return member(*args, **kwargs)


def _takes_one_argument(model: nn.Module) -> bool:
    """Whether ``forward`` can be called with a single argument, which a tuple then is."""
    try:
        signature(model.forward).bind(None)
    except TypeError:
        return False
    return True


def _labels(rows: Calibration) -> Tensor:
    """Return the class of each held-out row, as ``(m, 1)``."""
    binary = rows.scale in BINARY
    # A prediction is (m, *labels) if it is binary, and otherwise (m, classes, *labels).
    label_shape = rows.prediction.shape[1:] if binary else rows.prediction.shape[2:]
    if label_shape.numel() > 1:
        raise TypeError(
            "predict_set needs one label to a row, but the model predicts several: a row's "
            f"prediction has the shape {tuple(rows.prediction.shape[1:])}. Call the ensemble for "
            "each label's mean prediction."
        )
    target = rows.target.reshape(len(rows.fold), -1)
    if binary:
        return (target > 0.5).long()
    return target.long() if target.shape[1] == 1 else target.double().argmax(1, keepdim=True)


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate the chunks' results. A single one may be a scalar, which ``cat`` rejects."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _copy_of(model: nn.Module, common: Memo) -> nn.Module:
    """Return a deep copy that runs its own layers, also those that it reaches by a closure.

    The objects in ``common``, which are listed by their ids, are shared and not copied.
    """
    memo = dict(common)
    fresh = copy.deepcopy(model, memo)
    rebind_functions(fresh, model, memo)
    return fresh
