"""The processes of ``test_ddp.py``: ``python -m tests.callback.ddp_script [workers]``.

Every new process has to import Lightning, which takes far longer than its runs. So they share two.
"""

import copy
import gc
import sys
import warnings

from tests.callback import ddp_black_box, ddp_own_data, ddp_runs
from tests.support import Model, loader, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator


def fit_in_new_workers():
    template = GeneralizationEstimator("folds")

    def fit(model, strategy, devices=2):
        fitting = trainer(copy.deepcopy(template), strategy=strategy, devices=devices)
        fitting.fit(model, loader(*regression(), batch_size=15))
        return model

    def close(part):
        print(f"End of the {part}", file=sys.stderr, flush=True)

    model = fit(Model(), "ddp_fork")
    close("first ddp_fork")
    fit(model, "ddp_fork")
    close("second ddp_fork")
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimateWarning)
        model = ddp_runs.run_on_ranks("stopping", "ddp_spawn")
    close("first ddp_spawn")
    fit(model, "ddp_spawn", devices=1)
    close("second ddp_spawn")


if __name__ == "__main__":
    gc.freeze()
    if "workers" in sys.argv:
        fit_in_new_workers()
    else:
        warnings.simplefilter("error", EstimateWarning)
        for name in ddp_runs.CASES:
            ddp_runs.run_on_ranks(name, "ddp")
        for name in ddp_own_data.CASES:
            ddp_own_data.run_on_ranks(name)
        for name in ddp_black_box.CASES:
            ddp_black_box.run(name, ranks=2)
