"""A stand-in for a CUDA card. It computes on the CPU, and keeps a card's rules.

Tensors on it report `cuda:0`, so the code takes its GPU branches. They do not mix with the host's,
NumPy cannot read them, a generator serves one side only, and each model of card has random numbers
of its own. Kernels, their rounding, time and a second card are beyond it.
"""

import zlib
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode

CUDA, HOST = torch.device("cuda", 0), torch.device("cpu")
_HostGenerator = torch.Generator
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}
_TAKE_HOST_INDICES = {"__getitem__", "__setitem__"}


def _memory(tensor):
    """What a tensor shares with its views, and so what is on one side or the other."""
    with torch._C.DisableTorchFunction():
        return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def _is_on_card(tensor):
    return hasattr(_memory(tensor), "on_card")


def _put_on_card(result):
    for tensor in _tensors(result):
        _memory(tensor).on_card = True
    return result


def _tensors(value):
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in _tensors(each)]
    return []


def _names_card(place):
    if isinstance(place, torch.Tensor):
        return _is_on_card(place)
    return isinstance(place, int) or torch.device(place).type == "cuda"


class Card(TorchFunctionMode):
    """Sees every call of PyTorch. `fault(name, result)` may spoil what the card has computed."""

    def __init__(self, fault=None):
        super().__init__()
        self.fault, self.calls = fault, Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *args, **kwargs)
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)

        given = _tensors([args, list(kwargs.values())])
        there = [_is_on_card(each) for each in given]
        if name in ("numpy", "__array__") and there[0]:
            if not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            return function(args[0].clone(), **kwargs)
        if any(there) and name not in _MAY_MIX:
            strays = [each for each, on in zip(given, there, strict=True) if each.ndim and not on]
            if name in _TAKE_HOST_INDICES and there[0]:
                strays = []
            if strays:
                raise RuntimeError(f"{name} found tensors on two devices, cuda:0 and cpu")

        placed = kwargs.get("device") is not None
        on_card = _names_card(kwargs["device"]) if placed else any(there)
        if placed and on_card:
            kwargs["device"] = HOST
        generator = kwargs.get("generator")
        if generator is not None and hasattr(generator, "on_card") != on_card:
            raise RuntimeError(f"{name} was given a generator of the other device")
        result = function(*args, **kwargs)
        if name in ("as_tensor", "asarray") and (there or [False])[0] != on_card:
            result = result.clone()  # it may share the memory of its source
        if not on_card or name in _MAY_MIX:
            return result
        self.calls[name] += 1
        return _put_on_card(result if self.fault is None else self.fault(name, result))

    def _attribute(self, getter, tensor):
        name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
        if not _is_on_card(tensor):
            return value
        # Backward runs out of sight, so a gradient is placed when it is read.
        return {"device": CUDA, "is_cuda": True, "is_cpu": False}.get(name, _put_on_card(value))

    def _moved(self, name, tensor, *targets, device=None, dtype=None, copy=False, **_):
        on_card = _is_on_card(tensor) if name == "to" else name == "cuda"
        for target in (*targets, device):
            if isinstance(target, torch.Tensor | torch.dtype):
                dtype = getattr(target, "dtype", target)
            if isinstance(target, torch.Tensor | torch.device | str):
                on_card = _names_card(target)
        moved = tensor.to(dtype or tensor.dtype, copy=copy or on_card != _is_on_card(tensor))
        return _put_on_card(moved) if on_card else moved


def _generator_of(model):
    class Generator(_HostGenerator):
        def __new__(cls, device=HOST):
            return _HostGenerator.__new__(cls) if _names_card(device) else _HostGenerator(device)

        def __init__(self, device):
            self.on_card = True

        def manual_seed(self, seed):
            return super().manual_seed(seed ^ zlib.crc32(model.encode()))

    return Generator


@contextmanager
def cuda_card(model="Stand-in", gib=16, free_gib=None, fault=None):
    """While this lasts, PyTorch finds one GPU."""
    import lightning  # noqa: F401, it and the compiler would ask a card for more as they load
    import torch._dynamo

    with suppress(ImportError), torch.random.fork_rng([]):
        import sionna.phy  # noqa: F401

    total, free = gib * 2**30, (free_gib or gib) * 2**30
    answers = {
        "is_available": True,
        "is_initialized": False,
        "device_count": 1,
        "current_device": 0,
        "device": nullcontext(),
        "get_device_name": model,
        "get_device_capability": (7, 0),
        "get_device_properties": SimpleNamespace(name=model, total_memory=total),
        "mem_get_info": (free, total),
        "memory_reserved": 0,
        "is_current_stream_capturing": False,
        "get_rng_state_all": [],
        **dict.fromkeys(("set_device", "synchronize", "empty_cache", "manual_seed")),
        **dict.fromkeys(("get_rng_state", "set_rng_state", "set_rng_state_all")),
    }
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, _is=answer, **__: _is))
        stack.enter_context(patch.object(torch, "Generator", _generator_of(model)))
        yield stack.enter_context(Card(fault))
