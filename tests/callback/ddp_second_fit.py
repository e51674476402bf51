"""Two fits of one model, each in new workers: ``python -m tests.callback.ddp_second_fit NAME``."""

import copy
import sys

from tests.support import Model, loader, regression, trainer
from torch_gen_est import GeneralizationEstimator

if __name__ == "__main__":
    model, template = Model(), GeneralizationEstimator("folds")
    for name in ("first", "second"):
        print(f"The {name} fit", file=sys.stderr, flush=True)
        fitting = trainer(copy.deepcopy(template), strategy=sys.argv[1], devices=2)
        fitting.fit(model, loader(*regression(), batch_size=15))
