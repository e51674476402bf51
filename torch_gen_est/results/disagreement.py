"""How much lower an ensemble's error is than the mean error of its members.

Under squared error, that is the variance of the members' predictions (Krogh and Vedelsby, 1994).
The label plays no part in it, so it can be measured on the training rows.
"""

from typing import Any

import torch
from torch import Tensor

from torch_gen_est.ensemble.link import BINARY
from torch_gen_est.results.scorecard import Scorecard, weighted_mean
from torch_gen_est.step.losses import RowLoss, Scale

_ROWS = 2048  # The disagreement is a mean that varies little, so this many rows are enough for it.


def disagreement(card: Scorecard, members: list[dict[str, Any]], averaged: Scale) -> float:
    """The members' mean loss, less the loss of their mean prediction.

    Under other losses than squared error this does depend on where the predictions lie, which on
    training rows is too near the label. So on each row the members are moved together, to where
    they would lie if they had not trained on it.

    Args:
        members: The ``state_dict`` of the model, and then of each fold's copy.
        averaged: What the numbers are that ``forward`` returns, and so the ensemble averages.
    """
    loss = card.loss
    assert loss is not None
    ids = card.rows.sample(_ROWS)
    ids = ids[ids < len(card)]
    ids = ids[card.weights[ids] > 0]
    predicted = [card.scores(weights, ids)[0] for weights in members]
    natural = torch.stack([loss.natural(prediction.double()) for prediction in predicted])

    def gain(natural: Tensor) -> Tensor:
        own = [card.losses_of(loss.from_natural(member), ids) for member in natural]
        joint = loss.from_natural(_mean(natural, loss, averaged))
        return torch.stack(own).mean(0) - card.losses_of(joint, ids)

    held_out = loss.natural(card.predictions[ids].double())
    assert card.fold is not None
    centre = _centre(natural, held_out, card.fold[ids], loss)
    moved = natural - natural.mean(0) + centre
    if loss.scale == "value":
        # An output that is always positive, such as a rate or a variance, may have to stay so.
        must_stay = (natural > 0).flatten(0, 1).all(0) & (moved <= 0).any(0)
        moved = torch.where(must_stay, natural, moved)
    return weighted_mean(gain(moved), card.weights[ids])


def _centre(natural: Tensor, held_out: Tensor, fold: Tensor, loss: RowLoss) -> Tensor:
    """Estimate the members' mean prediction for each row, had none of them trained on it.

    The held-out prediction has the noise of a single member. The mean of the other members has
    less, but is pulled towards the label. So that mean is moved towards the held-out prediction, by
    the share of their distance that the members' noise does not explain.
    """
    count = len(natural) - 1
    has_trained = torch.arange(-1, count)[:, None] != fold
    trained = natural.transpose(0, 1)[has_trained.T].unflatten(0, (len(fold), count))
    mean = trained.mean(1)
    deviations, distances = trained - mean[:, None], held_out - mean
    if loss.scale != "value" and loss.scale not in BINARY:  # A shift of all logits means nothing.
        deviations = deviations - deviations.mean(2, keepdim=True)
        distances = distances - distances.mean(1, keepdim=True)
    noise = deviations.square().mean() * (count + 1) / (count - 1)
    share = (1 - noise / distances.square().mean()).nan_to_num().clamp(min=0)
    return mean + share * (held_out - mean)


def _mean(natural: Tensor, loss: RowLoss, averaged: Scale) -> Tensor:
    """The ensemble's prediction from ``(members, rows, ...)``. Both are logits or plain values."""
    if averaged not in ("probability", "probabilities"):
        return natural.mean(0)
    if loss.scale in BINARY:
        return natural.sigmoid().mean(0).logit(torch.finfo(natural.dtype).eps)
    return natural.log_softmax(2).logsumexp(0).log_softmax(1)
