"""An .inp file as it stands, which says which pumps to leave alone and what service to keep."""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools
from formulations.common.errors import InputError
from formulations.pumping.case.case import Case
from formulations.pumping.epanet.digest import digest_network
from formulations.pumping.epanet.roles import Roles
from formulations.pumping.epanet.runs import EpanetRun, run_through
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.service import Service, find_service, settle_final_levels
from formulations.pumping.epanet.toolkit import Project


class OwnOperation(NamedTuple):
    case: Case
    """With any final levels that are taken from the run."""
    run: EpanetRun
    roles: Roles
    service: Service
    keeps_control: Bools
    """By pump."""
    notes: tuple[str, ...]


class Unbalanced(Exception):
    """EPANET has failed with the file's own trials, so everything is to be run again with damping."""


def with_damping(case: Case) -> Case:
    assert case.epanet
    return case.changed(epanet=case.epanet.changed(damped=True))


def study_own_operation(case: Case) -> OwnOperation:
    assert case.epanet
    if case.epanet.network_digest != digest_network(case):
        raise InputError(
            "the case's network is not its EPANET model's; change the .inp file and read it again"
        )
    script = Script(case)
    roles = script.roles
    run = run_through(Project(script.with_own_controls(), script.encoding))
    if run.unbalanced_s is not None and not case.epanet.damped:
        return study_own_operation(with_damping(case))
    case = settle_final_levels(case, run)
    kept = np.array([pump in roles.kept for pump in script.file.pumps])
    return OwnOperation(
        case, run, roles, find_service(case, script, run), kept, tuple(roles.notes(script.file))
    )
