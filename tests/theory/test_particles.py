import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_gen_est.theory.particles import GaussianFields, draw_twins, resample


@pytest.fixture
def twins():
    return draw_twins(np.random.default_rng(0), 20_001, 3, torch.float64)


def assert_standard_normal(moment, tolerance):
    for power, expected in enumerate([0.0, 1.0, 0.0, 3.0], start=1):
        assert_close(moment(power), torch.full((3,), expected).double(), rtol=0, atol=tolerance)


def test_weighted_rows_are_standard_normal(twins):
    rows, weights = twins
    assert len(rows) == 20_002
    assert_standard_normal(lambda power: weights @ rows**power / len(rows), 0.05)


def test_resampled_rows_need_no_weights(twins):
    rows, weights = twins
    kept = rows[resample(np.random.default_rng(0), weights, 20_000)]
    assert_standard_normal(lambda power: (kept**power).mean(0), 0.1)


def test_fields_have_exactly_their_mean_and_covariance(twins):
    _, weights = twins
    fields, identity = GaussianFields(weights, 7, np.random.default_rng(0)), torch.eye(7).double()
    for count in (3, 0, 4):
        fields.extend(count)
    values = fields.combine(identity)
    assert_close(values @ weights, torch.zeros(7).double())
    assert_close((values * weights) @ values.T / len(weights), identity)
