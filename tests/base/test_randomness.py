"""NumPy's global generator is put back exactly, with any normal draw that it has in reserve."""

import numpy as np
import pytest

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.randomness import RandomState

legacy = np.random  # The global generator is the subject here.


@pytest.mark.parametrize("earlier", [0, 1, 2], ids=["fresh", "a normal in reserve", "none left"])
@pytest.mark.parametrize("inside", [0, 1, 2, 700])
def test_draws_inside_leave_no_trace(earlier, inside):
    def later_draws(ours):
        legacy.seed(0)
        RandomState(CPU)
        legacy.randn(earlier)
        with (state := RandomState(CPU)):
            legacy.randn(ours)
            assert state.others_have_moved() == bool(ours)
        with RandomState(CPU):
            legacy.seed(1)
        return legacy.randn(3).tolist()

    assert later_draws(inside) == legacy.RandomState(0).randn(earlier + 3).tolist()[earlier:]
