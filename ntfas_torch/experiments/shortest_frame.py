"""The shortest frame from which orthogonal pilots give the channel: `shortest_frame`."""

import math
from dataclasses import replace

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.schedule_design import round_robin
from ntfas_torch.model.sounding import design_phases
from ntfas_torch.model.system import System
from ntfas_torch.options.scenario import Scenario


def shortest_frame(scenario: Scenario) -> tuple[System, Schedule]:
    """Its sizes and its schedule, for the channels of `scenario`.

    It visits each sounded port once. It has one slot for each RIS element, and one more if there
    is a direct link. Each slot holds K pilots and no data, and the users need no codes.
    """
    _check_static(scenario)
    system, whole = scenario.system, scenario.schedule
    ports = whole.sounded_ports
    blocks = math.ceil(len(ports) / system.rf_chains)
    slots = system.ris_elements + whole.direct_link
    schedule = Schedule(
        ports[round_robin(blocks, system.rf_chains, len(ports))],
        design_phases(
            slots,
            system.ris_elements,
            direct_link=whole.direct_link,
            ris_states=scenario.ris_states,
        ),
        np.ones((blocks, system.users)),
        system.ports,
        port_covariance=whole.port_covariance,
        direct_link=whole.direct_link,
        symbols=system.users,
        references=system.users,
    )
    sizes = {"blocks": blocks, "slots": slots, "symbols": system.users, "references": system.users}
    return replace(system, **sizes), schedule


def _check_static(scenario: Scenario) -> None:
    truth = scenario.truth(scenario.draws(0, 1))
    if truth.cfo is not None or truth.user_to_ris_by_slot is not None:
        raise InputError(
            "shortest_frame needs a channel that does not change within the frame. Motion and "
            "frequency offsets are given in cycles per frame, so a shorter frame would suffer "
            "them at a higher speed than the other receivers. Leave out doppler and hardware.cfo."
        )
