"""Choosing how the functions of an objective are called."""

import numpy as np
from torch import Tensor

from .._backends.caller import Job, Outputs
from .objective import Objective
from .probing import BUDGET_FOR_PROBES, Probe

# What one saved tensor stands for in a footprint:
_STEPS_OF_A_TAPE, _EVENTS_OF_PYTHON = 5, 200


def choose_modes(objective: Objective, checked: bool = False) -> None:
    """Probe each function that has no mode yet. Raises `SearchStopped` as evaluations do.

    `checked` allows tapes and direct calls, for a caller that confirms what it reports.
    """
    fun, space, budget = objective.fun, objective.space, objective.budget
    jac = objective.derivative.function
    first, insists = objective.tags_of(np.zeros(1, dtype=np.int64)), fun.engine.insists
    is_large = space.problems == 1 and objective.footprint.fills_device(space.n, space.device)
    if is_large and not fun.is_chosen and fun.engine.choice != "native":
        fun.engine.refuse(fun.name, "its tensors are so large that a batch would gain nothing")
        fun.fall_back(None)  # Nothing is lost, so there is nothing to warn of.
    if fun.is_chosen or budget.max_evals - budget.spent[0] < BUDGET_FOR_PROBES:
        if not fun.example and (insists or fun.is_chosen):
            objective.allow_native(fun, objective.job, space.x0[:1], first)
        return

    def account(x: Tensor, outputs: Outputs) -> None:
        tags = first.repeat(len(x))
        objective.record(x.detach(), *objective.charged(x, outputs, tags), tags)

    may_record = checked and jac is None
    probe = Probe(fun, objective.job, space, budget, first, account)
    probe.choose(
        tape_memory=objective.memory / 2 if may_record else 0,
        direct=checked and not objective.is_of_module,
    )
    _note_cost(objective, probe.events)
    objective.allow_native(fun, objective.job, probe.example, first)
    if jac is not None and fun.mode == "loop":
        jac.fall_back(None)
    for other in (jac, *objective.constraint_functions):
        if other is not None and not (other is jac and other.is_chosen):
            probe = Probe(other, Job.OUTPUT, space, budget, first)
            probe.choose(direct=other is jac and fun.mode == "direct")
            objective.allow_native(other, Job.OUTPUT, probe.example, first)


def _note_cost(objective: Objective, events: int) -> None:
    """Saved tensors show neither a library's Python nor the inside of its autograd functions."""
    footprint, replayer = objective.footprint, objective.fun.tapes
    if replayer is None:
        footprint.overhead = max(footprint.launches, events // _EVENTS_OF_PYTHON)
        return
    tape = replayer.paths[0].tape
    footprint.overhead = 2 + tape.cost.operations // _STEPS_OF_A_TAPE
    written = tape.written_bytes // objective.space.dtype.itemsize
    footprint.varying = max(footprint.varying, written // 4)
