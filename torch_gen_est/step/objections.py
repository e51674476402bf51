"""The models that cannot be lent to other weights."""

import torch
from torch import nn

from torch_gen_est.base.errors import Cause
from torch_gen_est.step.optimizers import parameters_of
from torch_gen_est.step.runner import Runner


def model_objections(runner: Runner) -> list[Cause]:
    """List the reasons not even to try the user's step on other weights."""
    causes = []
    for name, layer in runner.model.named_modules():
        label = f"{name or 'the model'} ({type(layer).__name__})"
        if isinstance(layer, torch.jit.ScriptModule):
            causes.append(Cause(f"{label} is scripted", "script it after training"))
        if isinstance(layer, nn.SyncBatchNorm):
            problem = f"{label} exchanges statistics between ranks"
            causes.append(Cause(problem, "set sync_batchnorm=False"))
        if any(map(nn.parameter.is_lazy, layer.parameters(recurse=False))):
            remedy = "call the model once on a batch before training"
            causes.append(Cause(f"{label} has no weights yet", remedy))
        drops = isinstance(layer, nn.RNNBase) and layer.dropout and layer.num_layers > 1
        if drops and runner.device.type == "cuda" and torch.backends.cudnn.enabled:
            causes.append(
                Cause(
                    f"{label} has dropout, for which cuDNN keeps a random state that cannot be "
                    "put back",
                    "stack single layers with nn.Dropout between them, or set "
                    "torch.backends.cudnn.enabled = False",
                )
            )
    if runner.device.type in ("xla", "hpu", "lazy"):
        problem = f"{runner.device.type.upper()} has a random state that cannot be put back"
        causes.append(Cause(problem, 'train on "cpu", "cuda" or "mps"'))
    if not set(runner.parameters).issuperset(parameters_of(runner.optimizers)):
        problem = "the optimizer trains a tensor that is not a parameter of the model"
        causes.append(Cause(problem, "register it on the model as an nn.Parameter"))
    return causes
