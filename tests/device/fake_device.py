"""An accelerator simulated on the CPU, for tests on machines without a GPU.

Tensors on it are plain ``torch.Tensor``s whose device is ``fake:0``. The arithmetic is the CPU's,
so a run without random draws gives the CPU's numbers. Like a real device it

- rejects CPU tensors in its operations (but for scalars and indices), ``.numpy()``, and CPU
  generators;
- has a random generator of its own;
- with ``rules.mps``, rejects float64 and the operations for which torch has no MPS kernel;
- with ``rules.asserts``, stays broken after an out-of-range index or probability, as CUDA does;
- with ``rules.noise``, gets each term of a matrix product wrong by that share, anew every time;
- counts the times that the host waits for it, in ``waits``: at every read, and at every upload
  that is not ``non_blocking``, that of an index included.

It has no autocast, streams or memory limit. It uses private, experimental parts of torch 2.13, and
cannot be unregistered: import it in a process of its own.

    trainer = L.Trainer(**fake_device.trainer_options())
"""

import ctypes
import re
import sys
import weakref
from collections import Counter
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import lightning as L
import numpy as np
import torch
import torchgen
from lightning.pytorch.accelerators import CPUAccelerator
from torch.utils import backend_registration

NAME = "fake"
rules = SimpleNamespace(mps=False, asserts=True, noise=0.0, broken=None)
waits: Counter = Counter()  # By the innermost caller outside torch.

_Generator = torch.Generator
_generator = _Generator().manual_seed(0)
_rounding = np.random.RandomState(0)  # Not torch's: vmap would object to its draws.
_device_generators = weakref.WeakValueDictionary()
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_VIEWS = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
    "set_",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount"}
_PRODUCTS = {"mm": 0, "bmm": 0, "convolution": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1}
_PLAIN = {bool, int, float, str, type(None), torch.dtype, torch.layout, torch.memory_format}
_WITHOUT_CPU_KERNEL = {"aten::_copy_from", "aten::convolution", "aten::convolution_backward"}
_INNER = re.compile(rf"torch\b|{re.escape(__name__)}|torch_gen_est.base.devices")
_ASSERTED = re.compile("out of bounds|out of range in self|between 0 and 1|Class values must")


class _Backend(backend_registration._DummyBackendModule):
    def manual_seed_all(self, seed):
        _generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
DEVICE = torch.device(NAME, 0)


class _OnDevice(_Generator):
    device = DEVICE


class _AnyGenerator(type):
    """Stands in for ``torch.Generator``, which a backend written in Python cannot extend."""

    def __call__(cls, device="cpu"):
        if torch.device(device).type != NAME:
            return _Generator(device)
        generator = _OnDevice()
        _device_generators[generator._cdata] = generator
        return generator

    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)

    def __eq__(cls, other):
        return other is cls or other is _Generator or other is _OnDevice

    __hash__ = type.__hash__


torch.Generator = _AnyGenerator("Generator", (), {})
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _relabel(tensor, on_device):
    """The same memory under the other device's name, by editing DLPack's device field."""
    capsule = torch._C._to_dlpack(tensor)
    ctypes.c_int32.from_address(_pointer(capsule, b"dltensor") + 8).value = 12 if on_device else 1
    return torch._C._from_dlpack(capsule)


def _here(value):
    return isinstance(value, torch.Tensor) and not (value.is_cpu or value.is_meta)


def _mapped(function, value):
    """Several times as fast as torch's ``tree_map``. Plain values are passed over."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)([_mapped(function, v) for v in value])
    if isinstance(value, dict):
        return {key: _mapped(function, item) for key, item in value.items()}
    return function(value)


def _wait():
    frame = sys._getframe()
    while frame.f_back and _INNER.match(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    waits[f"{frame.f_globals.get('__name__')}:{frame.f_code.co_name}"] += 1


@cache
def _missing_on_mps():
    """Operations with a CPU kernel and none for MPS, according to torch's own table."""
    import yaml

    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    keys = {e["func"].split("(")[0]: " ".join(e.get("dispatch", ())) for e in entries}
    for entry in entries:
        if delegate := entry.get("structured_delegate"):
            keys[entry["func"].split("(")[0]] += " " + keys[delegate]
    generated = {e["func"].split("(")[0].split(".")[0] for e in entries if "ufunc_inner_loop" in e}
    return {
        name
        for name, found in keys.items()
        if re.search(r"\bCPU\b", found)
        and not re.search(r"\bMPS\b|Composite", found)
        and name.split(".")[0].rstrip("_") not in generated
    }


@cache
def _traits(op):
    """Whether MPS lacks the operation, and whether it draws random numbers."""
    missing = op.name().removeprefix("aten::") in _missing_on_mps()
    return SimpleNamespace(missing=missing, random=torch.Tag.nondeterministic_seeded in op.tags)


def _check(op, name, args, kwargs):
    if rules.broken:
        raise RuntimeError(f"device-side assert triggered earlier, by {rules.broken}")
    if rules.mps and _traits(op).missing:
        raise NotImplementedError(f"{op.name()} is not implemented for the MPS device")
    generator = kwargs.get("generator")
    if generator is not None and generator._cdata not in _device_generators:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    if name in ("copy_", "_copy_from"):
        target, source = args[:2] if name == "copy_" else args[1::-1]
        queued = _here(target) and (args[2:] == (True,) or kwargs.get("non_blocking"))
        if not (queued or (_here(target) and _here(source))):
            _wait()
        return
    if name in _INDEXING:
        if any(i is not None and (not _here(i) or i.dtype == torch.bool) for i in args[1]):
            _wait()
        if not _here(args[0]):
            raise RuntimeError("indices should be on the cpu or on the indexed tensor's device")
        args = (args[0], *args[2:])
    values = []
    _mapped(values.append, [*args, *kwargs.values()])
    for value in values:
        if isinstance(value, torch.Tensor) and value.is_cpu and value.ndim:
            raise RuntimeError(f"Expected all tensors on one device, but {name} got {NAME} and cpu")
    if name in _WAITING:
        _wait()


def _blurred(factor):
    """Like TF32, this spoils each term of a product, so a sum that cancels is far off."""
    errors = np.asarray(1 + rules.noise / 2**0.5 * _rounding.standard_normal(factor.shape))
    return factor * torch.from_numpy(errors).to(factor.dtype)


def _run(op, *args, **kwargs):
    name = op._opname
    if name in _VIEWS:
        return op.redispatch(_CPU_KERNEL, *args, **kwargs)
    _check(op, name, args, kwargs)
    originals = {}

    def to_host(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if not _here(value):
            return value
        empty = value.numel() == 0  # It may be an output that the kernel resizes.
        alias = (
            torch.empty(value.shape, dtype=value.dtype, device="cpu")
            if empty
            else _relabel(value, False)
        )
        originals[id(alias)] = value, alias
        return alias

    def to_device(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in originals:
            if rules.mps and value.dtype == torch.float64:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            return _relabel(value.resolve_conj(), True)
        original = originals[id(value)][0]
        if original.shape != value.shape:
            moved = _relabel(value, True)
            original.set_(moved.untyped_storage(), 0, moved.shape, moved.stride())
        return original

    host_args, host_kwargs = _mapped(to_host, args), _mapped(to_host, kwargs)
    if name in ("copy_", "_copy_from"):
        target, source = host_args[:2] if name == "copy_" else host_args[1::-1]
        target.copy_(source)
        return args[0] if name == "copy_" else args[1]
    if name == "resize_":
        host_args = (torch.empty(0, dtype=args[0].dtype, device="cpu"), *host_args[1:])
        originals[id(host_args[0])] = args[0], host_args[0]
    if rules.noise and name in _PRODUCTS:
        first = _PRODUCTS[name]
        host_args = [_blurred(a) if i - first in (0, 1) else a for i, a in enumerate(host_args)]
    random = _traits(op).random and kwargs.get("generator") is None
    if random:
        kept = torch.get_rng_state()
        torch.set_rng_state(_generator.get_state())
    try:
        result = op(*host_args, **host_kwargs)
    except (IndexError, RuntimeError) as error:
        if rules.asserts and _ASSERTED.search(str(error)):
            rules.broken = f"{name}: {error}"
            raise RuntimeError(f"device-side assert triggered, by {rules.broken}") from None
        raise
    finally:
        if random:
            _generator.set_state(torch.get_rng_state())
            torch.set_rng_state(kept)
    return _mapped(to_device, result)


def _kernel(op, *args, **kwargs):
    with torch._C.DisableTorchFunction(), torch._C._AutoDispatchBelowADInplaceOrView():
        return _run(op, *args, **kwargs)


def _register():
    library = torch.library.Library("aten", "IMPL")
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        if full.startswith("aten::") and (has(full, "CPU") or full in _WITHOUT_CPU_KERNEL):
            name, _, overload = full.removeprefix("aten::").partition(".")
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            if not has(full, "CompositeImplicitAutograd"):
                library.impl(op, partial(_kernel, op), "PrivateUse1")
    # So that Module.to keeps its Parameter objects, as it does for CUDA and MPS.
    library.impl("_has_compatible_shallow_copy_type", lambda *_: True, "AutogradPrivateUse1")
    library.impl("_has_compatible_shallow_copy_type", lambda *_: True, "PrivateUse1")
    return library


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """The device has no allocator, which ``deepcopy`` would ask for."""
    if storage.device.type != NAME:
        return clone(storage)
    memory = torch.empty(storage.nbytes(), dtype=torch.uint8, device=DEVICE)
    return memory.untyped_storage().copy_(storage)


_library = _register()
torch.UntypedStorage.clone = _clone_storage
torch.autograd.set_multithreading_enabled(False)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_options():
    """Arguments that make a Trainer use the device."""
    strategy = L.pytorch.strategies.SingleDeviceStrategy(DEVICE, _Accelerator())
    return {"strategy": strategy, "accelerator": "auto"}


def reset(mps=False, asserts=True, noise=0.0):
    rules.mps, rules.asserts, rules.noise, rules.broken = mps, asserts, noise, None
    _rounding.seed(0)
    waits.clear()
