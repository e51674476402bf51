"""Rows that are given to calibrate are told apart, or refused."""

import math

import pytest
import torch

from torch_gen_est import EstimateWarning
from torch_gen_est.ensemble.training_rows import TrainingRows, fingerprints, identify

IDS = torch.arange(60)


def trained_on(x, y, order=IDS, verbatim=True):
    prints = torch.stack(fingerprints([x, y], 60))
    return TrainingRows(IDS % 5, None, IDS >= 0, prints, order, verbatim)


@pytest.mark.parametrize("order", [IDS, None])
def test_the_training_rows_are_found_and_other_rows_are_refused(order):
    x, y = torch.randn(60, 3), torch.randn(60)
    rows, shuffle = trained_on(x, y, order), torch.randperm(60)
    given = shuffle if order is None else IDS
    assert identify(rows, x[given].double(), y[given].exp()).equal(given)
    assert identify(rows, x, y.where(IDS > 4, math.nan)).equal(IDS.where(IDS > 4, -1))
    wrong = [(torch.randn(60, 3), y), (x.where(IDS[:, None] < 40, x + 1), y), (x, y[shuffle])]
    for other in wrong if order is None else [*wrong, (x[shuffle], y[shuffle].exp())]:
        with pytest.raises(ValueError, match="could not be identified"):
            identify(rows, *other)


def test_equal_inputs_in_several_folds_need_the_order_or_their_targets():
    x, y = (IDS % 7).float()[:, None], torch.randn(60)
    assert identify(trained_on(x, y), x, y.exp()).equal(IDS)
    assert identify(trained_on(x, y, order=None), x, y).equal(IDS)
    with pytest.raises(ValueError, match="groups="):
        identify(trained_on(x, y, order=None), x, y.exp())


@pytest.mark.parametrize("labels", [False, True])
def test_under_augmentation_the_targets_vouch_for_the_order(labels):
    x, y = torch.randn(60, 3), torch.randint(3, (60,)) if labels else torch.randn(60)
    rows = trained_on(x + torch.randn(60, 3), y, verbatim=False)
    assert identify(rows, x, y).equal(IDS)
    with pytest.raises(ValueError, match="in its own order"):
        identify(rows, x.flip(0), y.flip(0))
    with pytest.warns(EstimateWarning, match="cannot check"):
        assert identify(rows, x, y + 0.5).equal(IDS)
