"""Runs of ``test_ddp.py`` whose step is a black box, with the module's own validation."""

import json
from pathlib import Path

from torch.utils.data import DataLoader, default_collate
from torchmetrics import MaxMetric

from tests.black_box.steps import FEW, Stepper, mean_loss
from tests.black_box.steps import log_cosh as on_tensors
from tests.black_box.test_batches import UNEVEN, concatenate, on_graphs
from tests.callback.ddp_runs import Interleaved
from tests.support import trainer
from torch_gen_est import GeneralizationEstimator

CASES = {
    "black box": (on_tensors, FEW, default_collate),
    "graphs": (on_graphs, UNEVEN[:40], concatenate),
    "black-box graphs": (lambda *pair: on_graphs(*pair) + 1, UNEVEN[:40], concatenate),
}


class Validating(Stepper):
    def __init__(self, step):
        super().__init__(step)
        self.worst = MaxMetric()

    def validation_step(self, batch, batch_idx):
        loss = self.step(self, batch)
        self.worst.update(self.all_gather(loss))
        self.log("val_loss", loss, sync_dist=True)
        self.log("val_worst", self.worst)
        self.log("val_batches", 1.0, reduce_fx="sum")


def run(case, ranks):
    """One process takes the batches of both ranks at once."""
    step, rows, collate = CASES[case]
    sampler = None if ranks > 1 else Interleaved(rows, 2, 0, seed=0)
    data = DataLoader(rows, 20 // ranks, ranks > 1, sampler, collate_fn=collate)
    estimator, model = GeneralizationEstimator(validate=True), Validating(step)
    fitting = trainer(estimator, epochs=2, devices=ranks, strategy="ddp" if ranks > 1 else "auto")
    fitting.fit(model, data)
    result = {
        "history": estimator.history,
        "losses": estimator.out_of_sample().loss.tolist(),
        "train_error": mean_loss(model, step, rows, collate),
    }
    if ranks > 1:
        Path(f"{case}-{fitting.global_rank}.json").write_text(json.dumps(result))
    return result
