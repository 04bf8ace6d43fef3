"""Choosing how the functions of an objective are called."""

from torch import Tensor

from .._backends.caller import Job, Outputs
from .objective import Objective
from .probing import BUDGET_FOR_PROBES, Probe

# A footprint counts the tensors that autograd saves. Each stands for about this many:
_OPERATIONS, _NODES = 4, 5  # operations of a forward pass, and nodes of a recorded gradient.
_SIMULATOR = 20  # The overhead assumed for looped code with a gradient of its own: about 1 ms.


def choose_modes(objective: Objective, checked: bool = False) -> None:
    """Probe each function that has no mode yet. Raises `SearchStopped` as evaluations do.

    `checked` allows the modes "tape" and "direct", for a caller that confirms what it reports.
    """
    fun, space, budget = objective.fun, objective.space, objective.budget
    footprint, derivative = objective.footprint, objective.derivative
    first, jac = objective.lane_of(0), derivative.function
    is_large = space.problems == 1 and footprint.fills_device(space.n, space.device)
    if is_large and not fun.is_chosen and fun.engine.choice != "native":
        fun.engine.refuse(fun.name, "its tensors are so large that a batch would gain nothing")
        fun.fall_back(None)  # The loop is as quick as a batch here, so there is no warning.
    if fun.is_chosen or budget.max_evals - budget.spent[0] < BUDGET_FOR_PROBES:
        if not fun.example and (fun.engine.insists or fun.is_chosen):
            objective.allow_native(fun, objective.job, space.x0[:1], first)
        return

    def account(x: Tensor, outputs: Outputs) -> None:
        tags = first.repeat(len(x))
        objective.record(x.detach(), *objective.charged(x, outputs, tags), tags)

    probe = Probe(fun, objective.job, space, budget, first, account)
    probe.choose(
        tape=checked and jac is None,
        direct=checked and not objective.is_of_parameters,
        arithmetic=_OPERATIONS * footprint.tensors,
    )
    # Saved tensors show neither the inside of an autograd function nor code outside torch.
    footprint.overhead = footprint.launches
    if fun.mode == "tape":
        tape = fun.replayers[objective.job].tapes[0]
        written = tape.recording.held_bytes * tape.draws // space.dtype.itemsize
        footprint.overhead = 2 + tape.cost.operations // _NODES
        footprint.varying = max(footprint.varying, written // 4)
    elif fun.mode == "loop" and (derivative.is_returned or jac is not None):
        footprint.overhead = max(footprint.overhead, _SIMULATOR)
    objective.allow_native(fun, objective.job, probe.example, first)
    if jac is not None and fun.mode == "loop":
        jac.fall_back(None)
    for other in objective.functions[1:]:
        if other is not jac or not jac.is_chosen:
            probe = Probe(other, Job.OUTPUT, space, budget, first)
            probe.choose(direct=other is jac and fun.mode == "direct")
            objective.allow_native(other, Job.OUTPUT, probe.example, first)
