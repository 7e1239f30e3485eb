"""One case of an experiment: a scenario, and the methods that run on it, checked and built."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ntfas_torch import schema
from ntfas_torch.experiments.batches import batch_size
from ntfas_torch.experiments.method_setup import ConfiguredMethod, build_methods
from ntfas_torch.experiments.methods import FrameBatch
from ntfas_torch.experiments.options import CaseOptions
from ntfas_torch.link.design import resolve_method
from ntfas_torch.link.phases import allowed_values
from ntfas_torch.model.payload import Payload
from ntfas_torch.model.protocol import has_timeline
from ntfas_torch.options.codes import build_coding, code_entry
from ntfas_torch.options.metrics import MetricOptions
from ntfas_torch.options.scenario import Scenario, build_scenario
from ntfas_torch.options.sizes import warn_if_poor
from ntfas_torch.options.targets import digest, digests
from ntfas_torch.receivers.facts import decides_rotation, has_fixed_depth
from ntfas_torch.results.columns import RESERVED_NAMES


@dataclass(frozen=True)
class Case:
    """Frames `frames` of the scenario, at each of `snr_db`.

    Attributes:
        settings: every option that decides a frame's scores, by dotted name.
        digests: of the files behind those options, and of the schedule.
    """

    scenario: Scenario
    methods: dict[str, ConfiguredMethod]
    snr_db: list[float]
    frames: range
    batch_size: int
    target_errors: int | None
    design: str | None
    phase_bits: int | None
    settings: dict[str, Any]
    digests: dict[str, str]
    payload: Payload | None = None
    per_user: bool = False
    metrics: MetricOptions = field(default_factory=MetricOptions)
    detector: str = "optimal"

    @property
    def unrated_effects(self) -> list[str]:
        """The names of the user's effects that the spectral efficiency cannot allow for."""
        effects = () if self.design is None else self.scenario.effects
        return [type(effect).__name__ for effect in effects if not effect.enters_rate]

    @property
    def beyond_bounds(self) -> list[str]:
        """The receivers that know H, and to which the bounds therefore do not apply."""
        return [name for name, each in self.methods.items() if each.method.knows_ris_to_bs]

    @property
    def caveats(self) -> dict[str, str]:
        """By method, the effects under which its model, or that of its rate, does not hold."""
        ignored = {name: each.ignores(self.scenario.effects) for name, each in self.methods.items()}
        for name, configured in self.methods.items():
            if configured.method.chooses_link:
                ignored[name] += [f"{effect} in the rate" for effect in self.unrated_effects]
            if configured.method.is_bound and self.beyond_bounds:
                ignored[name].append(f"the H known to {' and '.join(self.beyond_bounds)}")
        return {name: ", ".join(effects) for name, effects in ignored.items() if effects}

    @property
    def gpu(self) -> str | None:
        """The model of the GPU. Another model draws other frames from the same seed."""
        device = self.scenario.device
        return torch.cuda.get_device_name(device) if device.type == "cuda" else None

    def overhead(self, configured: ConfiguredMethod) -> float:
        """The channel uses that a method spends on its frame before the designed link can run."""
        protocol = configured.method.protocol
        if protocol is None or configured.method.is_given_the_channel:
            return 0
        system = configured.payload.system if configured.payload else self.scenario.system
        # A protocol that gives only its A is taken to switch the ports as often as the run's.
        switching = protocol if has_timeline(protocol) else self.scenario.schedule
        return self.metrics.targets.overhead(system, switching)

    def batch(self, start: int, count: int) -> FrameBatch:
        """Frames `start` to `start + count - 1`, counted from the first frame of this shard."""
        draws = self.scenario.draws(self.frames.start + start, count)
        truth = self.scenario.truth(draws)
        return FrameBatch(draws, truth if self.payload is None else self.payload.fill(truth, draws))

    def record(self) -> dict[str, Any]:
        """This case's entry in `run.json`."""
        system, schedule = self.scenario.system, self.scenario.schedule
        payloads = {name: each.payload for name, each in self.methods.items()}
        where_present = {
            "chosen": self.scenario.chosen,
            "layouts": {name: self._layout(each) for name, each in payloads.items() if each},
            "caveats": self.caveats,
            "gpu": self.gpu,
        }
        return {
            "settings": self.settings,
            "digests": self.digests,
            "labels": {name: configured.label for name, configured in self.methods.items()},
            "fixed_depth": [
                name
                for name, configured in self.methods.items()
                if has_fixed_depth(getattr(configured.method, "receiver", None))
                or self.settings.get(f"catalog.{name}.max_iterations", 0) == self.settings["depth"]
            ],
            "decides_rotation": [
                name
                for name, configured in self.methods.items()
                if decides_rotation(getattr(configured.method, "receiver", None))
            ],
            "snr_db": self.snr_db,
            "frames": [self.frames.start, self.frames.stop],
            **self._layout(self.payload or Payload(system)),
            "channel_uses": system.blocks * system.slots * system.symbols,
            "design_method": self.design,
            "schedule": {
                "ports": schedule.selection_values.tolist(),
                "Theta": _pairs(schedule.phase_values),
                "C": _pairs(schedule.code_values),
            },
            **{key: value for key, value in where_present.items() if value},
        }

    def _layout(self, payload: Payload) -> dict[str, int]:
        system, coding = payload.system, payload.coding
        symbols = system.users * (system.symbols - system.references)
        bits = symbols * self.scenario.constellation.bits_per_symbol
        layout = {"symbols_per_frame": symbols, "bits_per_frame": bits}
        if coding is not None:
            layout["words_per_frame"] = system.users * coding.words
            layout["information_bits_per_frame"] = system.users * coding.information_bits
        return layout


def build_case(
    options: Mapping[str, Any],
    typed: Collection[str] = (),
    joining: Collection[str] = (),
    jobs: int = 1,
) -> Case:
    """Check the options of `conf/evaluate.yaml`, and build all that they name.

    `joining` receivers are added to the default ones, and `jobs` share the device.
    """
    options = schema.checked(options)
    own, scenario = CaseOptions.parse(options, joining), build_scenario(options, typed)
    metrics = MetricOptions.parse(options, RESERVED_NAMES)
    system, design = scenario.system, own.design
    allowed_values(own.phase_bits, scenario.ris_states, scenario.device)
    if design is not None:
        sizes = system.ports, system.rf_chains, system.ris_elements
        design = resolve_method(design, *sizes, own.phase_bits)
    payload = Payload(system, build_coding(own.code, own.code_rate, system, scenario.constellation))
    methods = build_methods(own, scenario, payload, design)
    warn_if_poor(scenario, any(each.method.uses_stage2 for each in methods.values()))

    settings = scenario.settings | schema.settings(options, schema.RESULTS)
    files = {**scenario.digests, "schedule": _schedule_digest(scenario), **metrics.digests}
    workspaces = [configured.method.workspace for configured in methods.values()]
    for name in methods:
        settings |= own.entries[name].settings
        files |= own.entries[name].digests()
    if own.calibration is not None:
        files["calibration"] = digest(own.calibration)
    if payload.coding is not None:
        files |= digests("code", code_entry(own.code) or {})
        workspaces.append(payload.coding.workspace() // 4)
    return Case(
        scenario,
        methods,
        own.snr_db,
        own.frames,
        batch_size(own, scenario, workspaces, jobs),
        own.target_errors,
        design,
        own.phase_bits,
        settings,
        files,
        payload,
        own.per_user,
        metrics,
        own.detector,
    )


def _schedule_digest(scenario: Scenario) -> str:
    schedule = scenario.schedule
    values = np.concatenate(
        [
            part.ravel()
            for part in (schedule.selection_values, schedule.phase_values, schedule.code_values)
        ]
    )
    return hashlib.sha256((values.round(6) + 0).tobytes()).hexdigest()[:16]


def _pairs(values: np.ndarray) -> dict[str, Any]:
    return {"real": values.real.tolist(), "imag": values.imag.tolist()}
