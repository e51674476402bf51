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
def test_rows_are_found_in_any_order_and_other_rows_are_refused(order):
    x, y, shuffle = torch.randn(60, 3), torch.randn(60), torch.randperm(60)
    rows = trained_on(x, y, order)
    assert identify(rows, x[shuffle].double(), y[shuffle].exp()).equal(shuffle)
    assert identify(rows, x, y.where(IDS > 4, math.nan)).equal(IDS.where(IDS > 4, -1))
    for other in (torch.randn(60, 3), x.where(IDS[:, None] < 40, torch.randn(60, 3))):
        with pytest.raises(ValueError, match="could be identified"):
            identify(rows, other, y)
    with pytest.raises(ValueError, match="not in the order"):
        identify(rows, x, y[shuffle])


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
    with pytest.raises(ValueError, match="not in the order"):
        identify(rows, x.flip(0), y.flip(0))
    with pytest.warns(EstimateWarning, match="cannot check"):
        assert identify(rows, x, y + 0.5).equal(IDS)
