"""Random numbers that depend on the seed and the frame's index, and on nothing else."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError

BLOCK_FRAMES = 16
_BLOCK_VALUES = 2**20
PRECISIONS = {"single": torch.complex64, "double": torch.complex128}


def complex_dtype(precision: str) -> torch.dtype:
    """The dtype for `single` or `double`."""
    return PRECISIONS[one_of("precision", precision, PRECISIONS)]


def choose_device(name: str) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `cuda:N`.

    MPS is left out because its complex solves are reported to be unreliable.
    """
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if str(name).startswith(("cuda", "gpu")) and not gpus:
        raise InputError(f"device={name}, but PyTorch finds no CUDA GPU here. Use device=cpu.")
    return torch.device(one_of("device", name, ["auto", "cpu", "cuda", *gpus]))


@dataclass(unsafe_hash=True)  # not frozen, because Lightning rebuilds frames by assignment
class Draws:
    """The source of randomness for frames `start` to `start + count - 1`.

    Every method returns (count, *shape). Streams with different names are independent, and so are
    different splits, so training never meets a test frame, whatever the seeds. Values are drawn in
    single precision and then converted, so both precisions see the same frames.
    """

    seed: int
    start: int
    count: int
    split: str = "test"
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    dtype: torch.dtype = torch.complex64

    @property
    def indices(self) -> Tensor:
        """The frames' indices (count,)."""
        return torch.arange(self.start, self.start + self.count, device=self.device)

    def normal(self, stream: str, *shape: int) -> Tensor:
        """Circular complex Gaussians of unit variance."""
        pairs = self._draw(
            stream, (*shape, 2), lambda out, rng: out.normal_(0, 0.5**0.5, generator=rng)
        )
        return torch.view_as_complex(pairs).to(self.dtype)

    def uniform(self, stream: str, *shape: int) -> Tensor:
        """Reals in [0, 1)."""
        values = self._draw(stream, shape, lambda out, rng: out.uniform_(generator=rng))
        return values.to(self.dtype.to_real())

    def integers(self, stream: str, high: int, *shape: int) -> Tensor:
        """Integers in [0, high)."""
        return self._draw(
            stream, shape, lambda out, rng: out.random_(high, generator=rng), torch.int64
        )

    def _draw(
        self,
        stream: str,
        shape: tuple[int, ...],
        fill: Callable[[Tensor, torch.Generator | None], Tensor],
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        # PyTorch's streams depend on the size of the draw, so frames come in fixed, seeded blocks.
        size = max(1, min(BLOCK_FRAMES, _BLOCK_VALUES // math.prod(shape)))
        blocks = range(self.start // size, math.ceil((self.start + self.count) / size))
        values = torch.empty(len(blocks), size, *shape, dtype=dtype, device=self.device)
        generator = None if self.device.type == "meta" else torch.Generator(self.device)
        digest = hashlib.sha256(f"{self.seed}/{self.split}/{stream}".encode()).digest()
        for out, block in zip(values, blocks, strict=True):
            if generator is not None:
                # CPU seeds wrap at 2^32. Counting up from a hash never repeats within a stream.
                generator.manual_seed(int.from_bytes(digest[:7]) + block)
            fill(out, generator)
        return values.flatten(0, 1).narrow(0, self.start % size, self.count)
