"""The processes of ``test_ddp.py``: ``python -m tests.callback.ddp_script``.

Every new process has to import Lightning, which takes far longer than its runs. So this one first
starts the workers of "ddp_fork" and "ddp_spawn", and then serves as rank 0 for all runs of "ddp".
"""

import copy
import os
import sys
import warnings

from tests import process
from tests.callback import ddp_black_box, ddp_own_data, ddp_runs
from tests.support import Model, loader, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator


def fit_in_new_workers():
    template = GeneralizationEstimator("folds")

    def fit(model, strategy, devices=2):
        fitting = trainer(copy.deepcopy(template), epochs=1, strategy=strategy, devices=devices)
        fitting.fit(model, loader(*regression(), batch_size=15))
        return model

    def close(part):
        print(f"End of the fit {part}", file=sys.stderr, flush=True)

    model = fit(Model(), "ddp_fork")
    close("during ddp_fork")
    fit(model, "ddp_fork")
    close("after ddp_fork")
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimateWarning)
        model = ddp_runs.run_on_ranks("stopping", "ddp_spawn")
    close("during ddp_spawn")
    # A forked worker starts at once, and it too knows only what the spawned ones told this process.
    fit(model, "ddp_fork", devices=1)
    close("after ddp_spawn")


def fit_as_a_rank():
    warnings.simplefilter("error", EstimateWarning)
    for name in ddp_runs.CASES:
        ddp_runs.run_on_ranks(name, "ddp")
    for name in ddp_own_data.CASES:
        ddp_own_data.run_on_ranks(name)
    for name in ddp_black_box.CASES:
        ddp_black_box.run(name, ranks=2)


if __name__ in ("__main__", "__mp_main__"):  # The second is this file's name in a spawned worker.
    process.prepare()

if __name__ == "__main__":
    if "LOCAL_RANK" not in os.environ:
        os.mkdir("workers")
        os.chdir("workers")
        fit_in_new_workers()
        os.chdir("..")
    fit_as_a_rank()
