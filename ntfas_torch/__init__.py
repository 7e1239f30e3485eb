"""Semi-blind receivers for RIS-assisted fluid antennas, classical and unrolled."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ntfas_torch.aliases import AliasFinder

__version__ = "0.3.0"

sys.meta_path.insert(0, AliasFinder())

if TYPE_CHECKING:
    from ntfas_torch.bals.parts import Damping as Damping
    from ntfas_torch.bals.parts import Initializer as Initializer
    from ntfas_torch.bals.parts import Prior as Prior
    from ntfas_torch.bals.step import Step as Step
    from ntfas_torch.coding.code import Code as Code
    from ntfas_torch.errors import AccuracyWarning as AccuracyWarning
    from ntfas_torch.experiments.api import evaluate as evaluate
    from ntfas_torch.link.design import design_link as design_link
    from ntfas_torch.link.rate import spectral_efficiency as spectral_efficiency
    from ntfas_torch.metrics.bounds import cramer_rao_bound as cramer_rao_bound
    from ntfas_torch.metrics.fit_report import check_fit as check_fit
    from ntfas_torch.metrics.scores import score as score
    from ntfas_torch.model.channels import Channel as Channel
    from ntfas_torch.model.channels import Correlated as Correlated
    from ntfas_torch.model.channels import Jakes as Jakes
    from ntfas_torch.model.channels import Rayleigh as Rayleigh
    from ntfas_torch.model.channels import RecordedChannel as RecordedChannel
    from ntfas_torch.model.channels import Rician as Rician
    from ntfas_torch.model.constellation import Constellation as Constellation
    from ntfas_torch.model.effects import Effect as Effect
    from ntfas_torch.model.frames import Frames as Frames
    from ntfas_torch.model.geometric import Geometric as Geometric
    from ntfas_torch.model.protocol import Protocol as Protocol
    from ntfas_torch.model.schedule import Schedule as Schedule
    from ntfas_torch.model.schedule_design import design_schedule as design_schedule
    from ntfas_torch.model.slot_schedule import SlotSchedule as SlotSchedule
    from ntfas_torch.model.system import System as System
    from ntfas_torch.options.simulate import simulate as simulate
    from ntfas_torch.receivers.bals import BALSReceiver as BALSReceiver
    from ntfas_torch.receivers.calibration import load_calibration as load_calibration
    from ntfas_torch.receivers.checkpoint import load_receiver as load_receiver
    from ntfas_torch.receivers.checkpoint import save_receiver as save_receiver
    from ntfas_torch.receivers.estimate import Estimate as Estimate
    from ntfas_torch.receivers.genies import data_aided as data_aided
    from ntfas_torch.receivers.genies import perfect_csi as perfect_csi
    from ntfas_torch.receivers.pilots import PilotReceiver as PilotReceiver
    from ntfas_torch.receivers.pilots import orthogonal_pilots as orthogonal_pilots
    from ntfas_torch.receivers.refined import RefinedReceiver as RefinedReceiver
    from ntfas_torch.receivers.site import SiteReceiver as SiteReceiver
    from ntfas_torch.receivers.tracking import TrackingReceiver as TrackingReceiver
    from ntfas_torch.receivers.trilinear import TrilinearReceiver as TrilinearReceiver
    from ntfas_torch.receivers.turbo import TurboReceiver as TurboReceiver
    from ntfas_torch.results.load import load_results as load_results
    from ntfas_torch.results.results import Results as Results
    from ntfas_torch.training.api import train as train
    from ntfas_torch.training.outcome import Training as Training

# Names load on first use, so that a command's --help does not wait for PyTorch.
_HOMES = {
    "AccuracyWarning": "errors",
    "BALSReceiver": "receivers.bals",
    "Channel": "model.channels",
    "Correlated": "model.channels",
    "Code": "coding.code",
    "Constellation": "model.constellation",
    "Damping": "bals.parts",
    "Effect": "model.effects",
    "Estimate": "receivers.estimate",
    "Frames": "model.frames",
    "Geometric": "model.geometric",
    "Initializer": "bals.parts",
    "Jakes": "model.channels",
    "PilotReceiver": "receivers.pilots",
    "Prior": "bals.parts",
    "Protocol": "model.protocol",
    "Rayleigh": "model.channels",
    "RecordedChannel": "model.channels",
    "RefinedReceiver": "receivers.refined",
    "Results": "results.results",
    "Rician": "model.channels",
    "Schedule": "model.schedule",
    "SiteReceiver": "receivers.site",
    "Step": "bals.step",
    "SlotSchedule": "model.slot_schedule",
    "System": "model.system",
    "TrackingReceiver": "receivers.tracking",
    "Training": "training.outcome",
    "TrilinearReceiver": "receivers.trilinear",
    "TurboReceiver": "receivers.turbo",
    "check_fit": "metrics.fit_report",
    "cramer_rao_bound": "metrics.bounds",
    "data_aided": "receivers.genies",
    "design_link": "link.design",
    "design_schedule": "model.schedule_design",
    "evaluate": "experiments.api",
    "load_calibration": "receivers.calibration",
    "load_receiver": "receivers.checkpoint",
    "load_results": "results.load",
    "orthogonal_pilots": "receivers.pilots",
    "perfect_csi": "receivers.genies",
    "save_receiver": "receivers.checkpoint",
    "score": "metrics.scores",
    "simulate": "options.simulate",
    "spectral_efficiency": "link.rate",
    "train": "training.api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
