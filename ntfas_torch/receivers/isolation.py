"""Keeping a receiver's arithmetic apart from the settings of the network around it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch

from ntfas_torch.autocast import without_autocast
from ntfas_torch.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def isolated(forward: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `forward` compute in the precision of its input, and keep it out of `torch.compile`.

    With the 10 bits of TF32, or the 7 of autocast, BALS no longer converges at high SNR. Compiling
    gains nothing: the compiler has no complex kernels, and the loop's length depends on the data.
    """

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if any(map(_is_mapped, (*args, *kwargs.values()))):
            raise InputError(
                "A receiver does not run under vmap, and has no need to: call it on the whole "
                "batch. received (..., I, P, M, T) and reference (..., K, R) take any batch axes."
            )
        with without_autocast(), _without_tf32():
            return forward(*args, **kwargs)

    @wraps(forward)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # `disable` loads the compiler, which takes seconds. Until it is loaded, nothing compiles.
        eager = torch.compiler.disable(run) if "torch._dynamo" in sys.modules else run
        return eager(*args, **kwargs)

    return call


def _is_mapped(value: Any) -> bool:
    while isinstance(value, Tensor) and _functorch.is_functorch_wrapped_tensor(value):
        if _functorch.is_batchedtensor(value):
            return True
        value = _functorch.get_unwrapped(value)
    return False


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Full single precision in products. The switches are global, so only set ones are touched.

    From torch 2.9 on, each backend has its own beside the common one. Reading the common one
    raises while a backend's is lower, and setting it overwrites theirs: hence this order.
    """
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    own: list[Any] = list(filter(_has_own_switch, backends))
    found = {each: each.fp32_precision for each in own}
    with ExitStack() as stack:
        for backend, precision in found.items():
            if precision not in ("none", "ieee"):
                stack.callback(_restore, backend, precision)
                backend.fp32_precision = "ieee"
        common = torch.get_float32_matmul_precision()
        if common != "highest":
            for backend, precision in found.items():
                stack.callback(_restore, backend, precision)
            stack.callback(torch.set_float32_matmul_precision, common)
            torch.set_float32_matmul_precision("highest")
        yield


def _has_own_switch(backend: Any) -> bool:
    return hasattr(torch.backends, "fp32_precision") and hasattr(backend, "fp32_precision")


def _restore(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # a value that it inherited stays inherited
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision
