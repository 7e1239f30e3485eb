"""Short frames to train on, made from the survey's own estimates of its users.

The mixture must not know the user that it is asked about, or training would learn to trust it too
much. So the users are split into folds, and each fold uses the mixture learned from the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.sounding import design_phases
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.solvers.site.measurement import Measurement, Observation, Posterior
from ntfas_torch.solvers.site.mixture import MixtureFilters
from ntfas_torch.solvers.site.site import Site, learn_site, port_visits
from ntfas_torch.solvers.site.stage import converted
from ntfas_torch.solvers.site.survey import Users
from ntfas_torch.training.survey.long_frames import Surveyed

SLOTS = (4, 6, 10, 16, 32, 64, 256)
SURVEYED, MOVED, RAYLEIGH = range(3)
"""The kinds of user. The last two teach the estimator to fall back where the survey misleads."""
NOISE_LEVELS = (1e-1, 1e-2, 1e-3, 3e-5)
"""The noise in an entry of Phi, over its mean power. T = 100 and K = 4 give 4e-3 at 10 dB."""
_KINDS_IN_TURN = (SURVEYED,) * 6 + (MOVED, RAYLEIGH)
_FOLDS, _EXAMPLES_PER_FOLD, _VALIDATION_EXAMPLES = 3, 256, 128


class Examples(NamedTuple):
    """U users under one schedule, with all that needs no training already computed."""

    values: Tensor  # the fields of `Observation`
    noise: Tensor
    level: Tensor
    mean: Tensor  # the fields of the mixture's `Posterior`
    variance: Tensor
    evidence: Tensor
    believed: Tensor  # the mixture's beam powers (U, beams)
    target: Tensor  # g (U, Nr), in the units of the observation
    kind: Tensor  # (U,)
    noise_level: Tensor  # (U,), an index into `NOISE_LEVELS`

    @property
    def seen(self) -> Observation:
        return Observation(*self[:3])

    @property
    def mixture(self) -> tuple[Posterior, Tensor]:
        return Posterior(*self[3:6]), self.believed

    def take(self, chosen: Tensor | slice, device: torch.device) -> "Examples":
        return Examples(*(values[chosen].to(device) for values in self))


class Lesson(NamedTuple):
    """All examples for one number of slots."""

    measurement: Measurement
    training: Examples
    validation: Examples


def fewer_for(slots: int, count: int) -> int:
    """`count`, or fewer for many slots, whose examples cost more and scatter less."""
    return max(count // (1 if slots < 32 else 2 if slots < 64 else 4), 1)


def site_of(surveyed: Surveyed, users: Users) -> Site:
    """The site as these users show it."""
    return learn_site(surveyed.ris_to_bs, surveyed.error, surveyed.beams, users)


def short_schedules(scenario: Scenario) -> Iterator[Schedule]:
    """The run's ports and codes with each number of slots, up to one for each element."""
    schedule, states = scenario.schedule, scenario.ris_states
    elements, direct_link = schedule.ris_elements, schedule.direct_link
    for slots in sorted({min(slots, elements + direct_link) for slots in SLOTS}):
        # A search for the best phases takes seconds, and gains little with so few slots.
        phases = design_phases(slots, elements, direct_link=direct_link and slots > elements)
        if states is not None and slots < elements:
            phases = np.random.default_rng(0).choice(states, phases.shape)
        yield schedule.replace(phases=phases)


@torch.no_grad()
def make_lessons(
    surveyed: Surveyed,
    site: Site,
    first_held_out: int,
    scenario: Scenario,
) -> dict[int, Lesson]:
    """The examples by their number of slots.

    Users from `first_held_out` on only validate, and `site` was learned without them.
    """
    known = surveyed.users.take(slice(first_held_out))
    fold_of = torch.arange(first_held_out) * _FOLDS // first_held_out
    groups = [
        (site_of(surveyed, known.take(fold_of != fold)), known.take(fold_of == fold))
        for fold in fold_of.unique()
    ]
    held_out = surveyed.users.take(slice(first_held_out, None))
    generator, lessons = np.random.default_rng([scenario.seed, 1]), {}
    like = torch.zeros(0, dtype=scenario.dtype)
    for schedule in short_schedules(scenario):
        exact = Measurement.of(site, schedule)
        measurement = converted(exact, like)
        made = []
        slots = schedule.frame_shape[1]
        counts = [_EXAMPLES_PER_FOLD] * len(groups) + [_VALIDATION_EXAMPLES]
        for (others, users), count in zip([*groups, (site, held_out)], counts, strict=True):
            filters = MixtureFilters.of(site._replace(mixture=others.mixture), exact)
            drawn = _draw_users(users, site, fewer_for(slots, count), generator)
            tables = measurement, converted(filters, like)
            made.append(_send(*drawn, site, schedule, *tables, generator))
        training = Examples(*map(torch.cat, zip(*made[:-1], strict=True)))
        lessons[slots] = Lesson(measurement, training, made[-1])
    return lessons


def _draw_users(
    users: Users, site: Site, count: int, generator: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """g (count, Nr), and each one's kind and noise level.

    Strong users come up more often, as they decide the NMSE. At a low noise level only clean
    estimates come up, since the survey's own noise would pass for many weak paths.
    """
    kinds = torch.tensor(_KINDS_IN_TURN)[torch.arange(count) % len(_KINDS_IN_TURN)]
    levels = torch.arange(count) // len(_KINDS_IN_TURN) % len(NOISE_LEVELS)
    tolerated = torch.tensor(NOISE_LEVELS)[levels, None] / 4
    odds = users.powers * (1 - users.errors).square() / (users.errors + tolerated)
    chosen = (odds / torch.as_tensor(generator.exponential(size=odds.shape))).argmax(1)
    channels = users.channels[chosen].to(torch.cdouble)
    moved = channels * site.beams.waves(torch.as_tensor(generator.random((count, 2))))
    channels = torch.where(kinds[:, None] == MOVED, moved, channels)
    channels = torch.where(kinds[:, None] == RAYLEIGH, _normal(channels, generator), channels)
    return channels, kinds, levels


def _send(
    channels: Tensor,
    kinds: Tensor,
    levels: Tensor,
    site: Site,
    schedule: Schedule,
    measurement: Measurement,
    filters: MixtureFilters,
    generator: np.random.Generator,
) -> Examples:
    """Stage 1 is left out: its Phi is the true one plus nearly white noise."""
    like = measurement.rows
    channels, ris_to_bs = channels.to(like), site.ris_to_bs[schedule.sounded_ports].to(like)
    clean = (channels[:, None] * ris_to_bs) @ schedule.phases.to(like).mT
    spread = torch.as_tensor(10 ** generator.uniform(-0.5, 0.5, len(kinds)))
    noise = torch.tensor(NOISE_LEVELS)[levels] * spread * squared_magnitude(clean).mean()
    deviation = (noise[:, None, None] / port_visits(schedule)[:, None]).sqrt()
    channel = clean + (deviation * _normal(clean, generator)).to(like)
    seen, _ = measurement.observe(channel[:, None], noise[:, None].to(like.real))
    posterior, believed = filters.posterior(measurement, seen)
    return Examples(*seen, *posterior, believed, channels / seen.level, kinds, levels)


def _normal(like: Tensor, generator: np.random.Generator) -> Tensor:
    pairs = generator.standard_normal((*like.shape, 2)) * 0.5**0.5
    return torch.view_as_complex(torch.as_tensor(pairs))
