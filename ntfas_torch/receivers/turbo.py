"""A receiver that uses the channel code to resolve each user's phase ambiguity."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.loop import frames_of
from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.checks import whole_number
from ntfas_torch.coding.link import CodedLink, fit_link
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.receivers.refined import RefinedReceiver
from ntfas_torch.solvers.turbo.decoding import CodeAid, DetectedSymbols, Words
from ntfas_torch.solvers.turbo.soft_bits import bit_ratios, point_scores, symbol_variance


class TurboReceiver(Receiver):
    """Decodes another receiver's symbols, and then uses the decoded words as pilots.

    1. Decode each code word from the base receiver's log-likelihood ratios.
    2. Where none of a user's words passes its checks, rotate the symbols and decode again.
    3. Fit the channels to the words that passed and to soft symbols for the others, and detect X.
    4. In frames with a word that failed, decode that word again and go back to step 3.

    `estimate.bits` (..., K, B) holds the information bits, and `estimate.decoded` (..., K, words)
    whether each word passed. `symbols` and `llr` are those of the last detection, before decoding.

    Args:
        base: a `RefinedReceiver` or a `TrackingReceiver`. If you give a `Schedule`, a
            `RefinedReceiver` is built from it.
        modulation: as for `RefinedReceiver`, if `base` is a schedule.
        code: "ldpc" (the low-density parity-check code of 5G), a `Code` or its class, or the
            `CodedLink` that the frames were sent with.
        code_rate: such as 0.5 or "1/2".
        passes: how often step 3 runs at most.
        turns: how many rotations step 2 tries at most.

    Example:
        >>> estimate = TurboReceiver(schedule, "16psk", code_rate=0.5)(received, reference)
        >>> estimate.bits, estimate.decoded
    """

    def __init__(
        self,
        base: Any,
        modulation: Any = None,
        *,
        code: Any = "ldpc",
        code_rate: Any = 0.5,
        passes: int = 3,
        turns: int = 12,
    ) -> None:
        if isinstance(base, Schedule):
            base = RefinedReceiver(base, "16psk" if modulation is None else modulation)
        elif not all(hasattr(base, method) for method in ("first_fit", "refit")):
            raise OptionError(
                "TurboReceiver builds on a Schedule, a RefinedReceiver or a TrackingReceiver, not "
                f"on a {type(base).__name__}."
            )
        elif modulation is not None:
            raise OptionError("Give the modulation to the base receiver alone.")
        if code is None or code == "none":
            raise InputError("turbo needs a channel code. Add code=ldpc.")
        super().__init__(base.schedule, own_stage2=base._has_own_stage2)
        self.base: Any = base
        self.protocol = getattr(base, "protocol", None)
        self.constellation = base.constellation
        self.code, self.code_rate = code, code_rate
        self.passes = whole_number("passes", passes, most=100)
        self.turns = whole_number("turns", turns, least=0)
        self._links: dict[int, CodedLink] = {}

    @cached_property
    def modelled_effects(self) -> dict[str, float]:
        """The effects that the base receiver models."""
        return dict(self.base.modelled_effects)

    def link(self, data_symbols: int) -> CodedLink:
        """How the code words fill a frame with T - R = `data_symbols`."""
        sizes = self.schedule.users, data_symbols, self.constellation.bits_per_symbol
        if isinstance(link := self.code, CodedLink):
            if (made_for := (link.users, link.data_symbols, link.bits_per_symbol)) != sizes:
                raise InputError(
                    f"The code was laid out for (K, T - R, bits per symbol) = {made_for}, and "
                    f"these frames have {sizes}. Give the code itself, with its code_rate."
                )
            return link
        if data_symbols not in self._links:
            self._links[data_symbols] = fit_link(self.code, self.code_rate, *sizes)
        return self._links[data_symbols]

    def check_symbols(self, symbols: int) -> None:
        self.base.check_symbols(symbols)

    def workspace(self, system: System) -> int:
        posteriors = 3 * system.users * len(self.constellation.points) * system.symbols
        decoding = 2 * self.link(system.symbols - system.references).workspace()
        own = system.rows * system.symbols + posteriors + decoding  # later passes copy their Y
        return own + self.base.workspace(system)

    def _given_start(self) -> Tensor | None:
        return self.base._given_start()

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        references = batch.reference.shape[-1]
        aid = CodeAid(self.link(batch.samples.shape[-1] - references), self.constellation)

        def improved(
            batch: Batch, fit: Any, detected: DetectedSymbols, words: Words, passes: int
        ) -> Solution:
            """Step 3, and step 4 for the frames that need it."""
            shape = batch.reference.shape[:2]
            found = *aid.expected_symbols(detected, words), words.bits.flatten(1), words.passed
            means, energies, bits, passed = (each.unflatten(0, shape) for each in found)
            solution, fit = self.base.refit(batch, updates, means, energies, fit)
            solution = solution._replace(llr=None, bits=bits, decoded=passed)
            unfinished = ~passed.flatten(1).all(1)
            if passes == 1 or not unfinished.any():
                return solution
            rows = unfinished.nonzero().squeeze(1)
            batch = frames_of(batch, rows)
            detected = self._detected(batch, frames_of(solution, rows))
            words = frames_of(words, unfinished.repeat_interleave(shape[1]).nonzero().squeeze(1))
            words = aid.decode(detected, words)
            later = improved(batch, frames_of(fit, rows), detected, words, passes - 1)
            pairs = zip(solution, later, strict=True)
            return Solution._make(a if a is None else a.index_copy(0, rows, b) for a, b in pairs)

        solution, fit = self.base.first_fit(batch, updates)
        detected = self._detected(batch, solution)
        llr = None if solution.llr is None else solution.llr.flatten(0, 1)[:, references:]
        words = aid.decode(detected, aid.unknown(detected), llr)
        detected, words, rotation = aid.search(detected, words, self.turns)
        solution = improved(batch, fit, detected, words, self.passes)

        assert solution.decoded is not None
        shape = batch.reference.shape[:2]
        # Where no word passed, the mean of the rotation minimises the channels' squared error.
        rotation = torch.where(solution.decoded.any(-1), 1, rotation.view(shape)).unsqueeze(1)
        detected = self._detected(batch, solution)
        scores = point_scores(self.constellation, detected.symbols, detected.variance)
        return solution._replace(
            user_to_ris=solution.user_to_ris * rotation,
            direct=None if solution.direct is None else solution.direct * rotation,
            llr=bit_ratios(self.constellation, scores).unflatten(0, shape),
        )

    def _detected(self, batch: Batch, solution: Solution) -> DetectedSymbols:
        symbols = solution.symbols.detach()
        variance = symbol_variance(batch.samples, symbols, self.constellation, batch.energy)
        users = torch.arange(symbols.shape[1], device=symbols.device).repeat(len(symbols))
        reference = batch.reference.flatten(0, 1)
        return DetectedSymbols(symbols.flatten(0, 1), variance.flatten(0, 1), reference, users)
