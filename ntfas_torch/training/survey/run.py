"""One survey in its folder: the long frames, the training and the forecast."""

import logging
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ntfas_torch.bals.first_stage import fastest_start
from ntfas_torch.checks import whole_number
from ntfas_torch.errors import InputError, OptionError, Suggestion, with_suggestions
from ntfas_torch.model.channels import RecordedChannel
from ntfas_torch.model.geometric import squarest_grid
from ntfas_torch.receivers.checkpoint import ENTRY, read_checkpoint
from ntfas_torch.receivers.site import MOST_SPARSE_STEPS, SiteReceiver
from ntfas_torch.results.folder import claim_folder
from ntfas_torch.results.table import write_table
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.training.callbacks import BEST, LAST, METRICS
from ntfas_torch.training.figures import draw_training
from ntfas_torch.training.outcome import Training
from ntfas_torch.training.plan import Plan
from ntfas_torch.training.recordings import held_out
from ntfas_torch.training.run import carry_on
from ntfas_torch.training.setup import plan_run
from ntfas_torch.training.summary import summarise
from ntfas_torch.training.survey.examples import make_lessons, site_of
from ntfas_torch.training.survey.forecast import (
    draw_beam_powers,
    draw_forecast,
    forecast,
    tell_forecast,
    warn_if_miscalibrated,
)
from ntfas_torch.training.survey.long_frames import decode_survey
from ntfas_torch.training.survey.module import SiteTraining

_DRAWN_FRAMES, _FEWEST_FRAMES = 250, 4
_FIGURES = ("learning_curve", "forecast", "beam_powers")
_PRODUCTS = (BEST, LAST, METRICS, "forecast.csv", *(f"{name}.p[nd][gf]" for name in _FIGURES))

log = logging.getLogger(__name__)


def survey(
    options: Mapping[str, Any],
    folder: Path | None,
    typed: Collection[str] = (),
    to_resume: str | None = None,
) -> Training:
    """Survey a site as `options` say. The arguments are those of `training.run.train`.

    The last frames are held out from the training and from the prior that the forecast uses. The
    stored prior is learned from all frames. A run that carries on decodes its frames again.
    """
    with TemporaryDirectory(prefix="ntfas-train-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        plan, identity = plan_run(options, typed, scratch)
        model, scenario = options["model"], plan.scenario
        if plan.model.learn_schedule or plan.model.learn_calibration:
            raise OptionError(
                "A survey learns the site alone. Leave out model.learn.schedule and "
                "model.learn.calibration."
            )
        beams, frames = _beams(model["ris_grid"], plan), _frames(model["survey_frames"], plan)
        steps = whole_number("model.sparse_steps", model["sparse_steps"], 1, MOST_SPARSE_STEPS)
        place = folder or scratch / "run"
        record = {"command": "train", "config": options, "identity": identity}
        # Frames that are not of one site are refused here, and the folder then stays free.
        surveyed, users = decode_survey(plan, frames, beams), scenario.system.users
        with claim_folder(place, record, _PRODUCTS):
            kept = len(surveyed.users.errors) // users
            known = users * (kept - held_out(kept, options["validation"]["share"]))
            log.info(
                "Estimated H. From how much the frames' estimates differ, its NMSE is about "
                f"{10 * math.log10(max(surveyed.error, 1e-15)):.0f} dB. The {kept} frames give "
                f"{kept * users} user channels: {known} for training, and {kept * users - known} "
                "that are held out for validation."
            )
            init = fastest_start(scenario.system)
            given: dict[str, Any] = {
                "modulation": scenario.constellation,
                "sparse_steps": steps,
                "init": init,
            }
            whole, part = (site_of(surveyed, surveyed.users.take(slice(n))) for n in (None, known))
            receiver = SiteReceiver(scenario.schedule, whole.stored(), **given)
            lessons = make_lessons(surveyed, part, known, scenario)
            module = SiteTraining(receiver, plan, lessons, part.beam_powers)
            carry_on(module, place, scratch, folder, to_resume)

            best = read_checkpoint(place / BEST)
            module.load_state_dict(best["state_dict"])
            unseen = SiteReceiver(scenario.schedule, part.stored(), **given)
            unseen.load_state_dict(receiver.state_dict())
            low, high = plan.snr_range
            snrs = [round(surveyed.snr_db)] if plan.recordings else [low, (low + high) / 2, high]
            others = surveyed.users.take(slice(known, None))
            rows = forecast(unseen, others, scenario, [*dict.fromkeys(snrs)])
            curve = read_checkpoint(place / LAST)["history"]
            training = Training(
                receiver.cpu().eval(),
                scenario.schedule,
                calibrated=None,
                curve=curve,
                residuals=[],
                best_step=best["global_step"],
                _entry=best[ENTRY],
                forecast=rows,
            )
            if folder:
                write_table(folder / "forecast.csv", rows)
                draw_training(folder, curve, receiver)
                draw_forecast(folder / "forecast", rows)
                draw_beam_powers(folder / "beam_powers", surveyed)
    summarise(training, "a mean over low and high SNRs")
    tell_forecast(rows)
    warn_if_miscalibrated(rows, unseen.site_stage.floor(scenario.schedule), options["steps"])
    if folder:
        log.info(
            f"Wrote {folder / BEST}. To use it, give checkpoint={folder / BEST} to ntfas-evaluate, "
            "together with the options that chose this site's channel and sizes, or to "
            "ntfas-decode with receiver=site."
        )
    return training


def _beams(grid: Any, plan: Plan) -> Beams:
    """Those of `model.ris_grid`, or else of the channel's grid, or else of the squarest one."""
    system = plan.scenario.system
    elements = system.ris_elements
    rows, columns = squarest_grid(elements)
    if grid is None:
        if (grid := plan.scenario.channel.surface_grid(system)) is None:
            grid = rows, columns
            log.info(
                f"The surface is taken to have {grid[0]} rows of {grid[1]} elements, numbered row "
                "by row. If it does not, give model.ris_grid=[rows,columns]."
            )
        return Beams(*grid)
    sizes = [whole_number("model.ris_grid", n) for n in grid] if isinstance(grid, list) else []
    if len(sizes) != 2 or math.prod(sizes) != elements:
        raise OptionError(
            f"model.ris_grid={grid} must be [rows,columns] with {elements} elements in all, such "
            f"as [{rows},{columns}]."
        )
    return Beams(*sizes)


def _frames(given: Any, plan: Plan) -> int:
    """How many frames are surveyed. No recorded frame or channel is used twice."""
    channel = plan.scenario.channel
    recorded = len(channel) if isinstance(channel, RecordedChannel) else None
    available = plan.recordings.count if plan.recordings else recorded
    frames = available or _DRAWN_FRAMES
    if given != "auto":
        frames = whole_number("model.survey_frames", given, least=_FEWEST_FRAMES)
    if available is not None and frames > available:
        message = f"model.survey_frames={frames}, but the files hold only {available}."
        fix = Suggestion({"model.survey_frames": "auto"}, "uses each of them once")
        raise InputError(with_suggestions(message, [fix]))
    if frames < _FEWEST_FRAMES:
        raise InputError(
            f"A survey needs at least {_FEWEST_FRAMES} frames with different users, and there are "
            f"{frames}. Some 50 to 250 give a good prior."
        )
    return frames
