"""The seam of the back ends: a function that was written for one point, run on many lanes."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._graph.aliasing import Unrecordable
from .._graph.graph import Graph
from .._graph.recording import Recording
from .._problem.tags import LaneTags
from . import costs
from .audit import Agreement, Audit, neighbours_of
from .caller import Caller, Job, Outputs, rows_of
from .domain import Domain
from .effort import EffortLimit
from .engine import Engine
from .function import FlatFunction
from .replayer import Replayer
from .side_effects import ReachableState
from .true_calls import REWRITE, Mode, TrueCalls

_CALLS_TO_REPAY = 128  # The budgets must allow this many more calls, or building would not pay.
_SURE_SAVING = 0.5  # The share of a replay's time that machine code is sure to save.
_RECENT_LANES = 256  # `plain_share` is a moving average over about this many lanes.
_STATELESS = "Make it depend on its argument only through torch operations, and keep no state"


class RecordedCall(NamedTuple):
    """The forward pass of one call. The graph's first output is the function's."""

    graph: Graph  # Its inputs are x (n,), one problem's tensors of `args`, and any random draws.
    inputs: list[Tensor]  # Their values, with the first of the draws.
    recording: Recording  # With the backward pass, if the job has one.


class Batched(TrueCalls):
    """Maps flat points (lanes, n) to the stacked outputs of one of the user's functions.

    A job begins with true calls. Once `engine` finds that it pays, the job is recorded and replayed
    in torch, and later compiled to machine code. In the mode "tape" it is replayed from the start.
    Plain calls audit every back end but true calls, and a back end that fails is dropped.
    """

    def __init__(
        self,
        flat: FlatFunction,
        name: str,
        domain: Domain,
        *,
        args_by_problem: bool,
        mode: Mode,
        engine: Engine,
        compile: bool = False,
        may_take_arrays: bool = False,
        warned: set[str],
    ) -> None:
        caller = Caller(flat, name, domain, mode == "vectorized", may_take_arrays)
        super().__init__(caller, mode, args_by_problem, compile, warned)
        self.engine, self.audit = engine, Audit()
        self.replayers: dict[Job, Replayer] = {}  # In the mode "tape", the first is the mode's own.
        self.example: list[Tensor] = []  # Where jobs are recorded: x (1, n), and its data.
        self.box: Sequence[Tensor] | None = None  # The bounds, each (problems or 1, n).

    def __call__(self, x: Tensor, tags: LaneTags, *, eager: bool = False) -> Tensor:
        """The function's output. `eager` avoids tapes and compiled code."""
        if x.requires_grad and not eager and self.mode != "tape":
            forward, backward = (self.native(job, len(x)) for job in (Job.OUTPUT, Job.PULLBACK))
            if forward and backward:
                return _Differentiable.apply(x, self, tags)
        return self.run(Job.EAGER_OUTPUT if eager else Job.OUTPUT, x, tags)[0]

    def run(self, job: Job, x: Tensor, tags: LaneTags, *vectors: Tensor) -> Outputs:
        """For `Job.GRAPH`, `x` must require a gradient. Some jobs take `vectors` (lanes, ...)."""
        lanes, caller, engine = x.shape[0], self.caller, self.engine
        data = [*self.data_of(tags, lanes), *vectors]
        failures, calls, evals = caller.domain.count, caller.calls, engine.evals
        replayer, unchecked = self._replayer(job, x), None
        if replayer is not None:
            outputs, unchecked = replayer.evaluate(job, x, data)
        elif engine.awaits_pure_call:
            outputs = self._call_watched(job, x, data)
        else:
            outputs = self._call(job, x, data)
            if self.mode == "direct" and lanes > 1 and not job.is_eager:
                outputs, unchecked = tuple(t.detach().clone() for t in outputs), np.arange(lanes)
        if lanes > 1 and not job.is_eager:
            plain = caller.calls - calls if self.mode == "tape" else caller.domain.count - failures
            self.plain_share += min(lanes / _RECENT_LANES, 0.5) * (plain / lanes - self.plain_share)
        if unchecked is None:
            return outputs
        if not self.check(job, x, data, tags, outputs, unchecked):
            engine.evals = evals
            return self.run(job, x, tags, *vectors)  # By the next back end.
        engine.replaced_calls += 1
        if replayer is not None and not replayer.pays:
            if self._is_the_mode(replayer):
                self.fall_back("it takes too many different paths for a tape to pay")
            else:
                self._give_up(replayer, "too few points take the path that was recorded")
        return outputs

    def _call_watched(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        """A true call, which turns the engine on unless it has side effects."""
        state, engine = ReachableState((self.flat.fun, self.flat.args)), self.engine
        outputs = self._call(job, x, data)
        engine.awaits_pure_call, engine.is_on = False, not state.has_changed()
        if not engine.is_on:
            self.example = []
            engine.refuse(self.name, "it has side effects, which vectorized=True keeps")
        return outputs

    def run_along(self, job: Job, x: Tensor, tags: LaneTags, vectors: Tensor) -> Outputs:
        """`run` at each of `x` (lanes, n) with each of `vectors` (c, ...).

        The last output, which depends on the vector, is (lanes, c, n). The others are (lanes, ...).
        """
        count = len(vectors)
        points, vectors = x.repeat_interleave(count, 0), vectors.repeat(len(x), 1)
        *others, products = self.run(job, points, tags.repeat(count), vectors)
        return *(output[::count] for output in others), products.unflatten(0, (len(x), count))

    def graph_at(self, job: Job, x: Tensor, tags: LaneTags) -> RecordedCall | None:
        """A recording whose guards hold at `x` (1, n). It is made now if there is none."""
        data, replayer = self.data_of(tags, 1), self.replayers.get(job)
        if replayer is None and not self.engine.has_given_up(job.name):
            replayer = self._record(job, 1, self.example or [x, *data])
        tape = None if replayer is None else replayer.tape_at(x, data)
        if tape is None:
            return None
        inputs = [t[0] for t in (x.detach(), *data, *tape.recording.drawn)]
        return RecordedCall(tape.recording.forward_graph, inputs, tape.recording)

    def native(self, job: Job, lanes: int) -> Replayer | None:
        """The tapes whose machine code would serve that many lanes, if there are any.

        Each request counts as a call that machine code would have made quicker, and may compile.
        """
        if not self._may_build:
            return None
        replayer = self.replayers.get(job)
        is_compiled = replayer is not None and replayer.is_compiled
        if not is_compiled and self._is_compiling_due(job, lanes):
            replayer = replayer or self._record(job, lanes, self.example)
            if replayer is not None and self._budgets_repay(replayer, None):
                replayer.compile()
                self.audit.begin_anew(replayer.tapes[0].cost.operations)
                if not replayer.is_compiled:
                    self.engine.give_up(job.name)
        return replayer if replayer is not None and replayer.is_native(lanes) else None

    def native_time(self, job: Job) -> float | None:
        """The microseconds that machine code takes for each of many lanes, if there is any."""
        replayer = self.replayers.get(job) if self.engine.is_on else None
        return None if replayer is None else replayer.tapes[0].native_time

    @property
    def _may_build(self) -> bool:
        return self.engine.is_on and bool(self.example) and self.mode != "loop"

    def _is_the_mode(self, replayer: Replayer) -> bool:
        return self.mode == "tape" and replayer is next(iter(self.replayers.values()))

    def _replayer(self, job: Job, x: Tensor) -> Replayer | None:
        """The tapes that serve this call, if any do. They are built first if that is due."""
        if job.is_eager or (job is Job.OUTPUT and x.requires_grad and self.mode != "tape"):
            return None  # The caller needs autograd's graph.
        if not self.flat.has_usual_batch:
            return None
        job, lanes, engine = job.recorded_as, x.shape[0], self.engine
        replayer = self.native(job, lanes)
        if replayer is None:
            replayer = self.replayers.get(job)
            if replayer is None and self._may_build:
                cost = 0.0 if engine.repays_recording else costs.recording_time(engine.operations)
                if engine.is_due(job.name, cost):
                    replayer = self._record(job, lanes, self.example)
            if replayer is None or not self._replays_in_torch(replayer):
                return None
        # Where Python read floats, each new extreme of them needs a plain call. A lone descent
        # reaches a new extreme at nearly every step, so replaying it would save nothing.
        return replayer if lanes > 1 or not replayer.tapes[0].reads else None

    def _replays_in_torch(self, replayer: Replayer) -> bool:
        """Whether these tapes take the place of true calls even before they are compiled."""
        if self._is_the_mode(replayer):
            return True
        # A replay that needs vmap is little quicker than the function itself under vmap.
        return self._may_build and not replayer.tapes[0].in_torch.needs_vmap

    def _is_compiling_due(self, job: Job, lanes: int) -> bool:
        engine, replayer = self.engine, self.replayers.get(job)
        if replayer is not None and self._replays_in_torch(replayer):
            tape = replayer.tapes[0]
            lost, cost = _SURE_SAVING * tape.cost.time(lanes * tape.draws), tape.cost.build_time
        else:
            passes = self.example[0].shape[1] if job is Job.GRAM else 1
            lost = costs.true_call_time(engine.operations, engine.entries, lanes * passes)
            cost = costs.building_time(engine.operations)
        engine.note(job.name, lost)
        return engine.is_due(job.name, cost, is_usual=job is not Job.PRODUCT)

    def _budgets_repay(self, replayer: Replayer, lanes: int | None) -> bool:
        """Whether enough is left to record before a call on `lanes`, or with `None` to compile."""
        calls = 0 if self.engine.insists else _CALLS_TO_REPAY
        if calls and self.caller.seconds * calls > self.caller.time_left:
            replayer.refuse("too little of `max_time` is left")
        elif lanes is not None and not self.engine.spare_call(lanes + calls):
            replayer.refuse("too little of `max_evals` is left")
        else:
            return True
        return False

    def _record(self, job: Job, lanes: int, inputs: Sequence[Tensor]) -> Replayer | None:
        replayer, (x, *data) = Replayer(self.caller, job, self.engine), inputs
        if not self._budgets_repay(replayer, lanes):
            return None  # Not given up, as a resumed run may have larger budgets.
        assert self.caller.first is not None
        if (vector := {Job.PULLBACK: self.caller.first[0], Job.PRODUCT: x}.get(job)) is not None:
            data.append(torch.ones_like(vector))
        try:
            replayer.record(x, data)
        except Unrecordable as error:
            self._give_up(replayer, str(error))
            return None
        self.replayers[job] = replayer
        self.audit.begin_anew(replayer.tapes[0].cost.operations)
        return replayer

    def _give_up(self, replayer: Replayer, reason: str) -> None:
        self.replayers.pop(replayer.job, None)
        self.engine.give_up(replayer.job.name)
        replayer.refuse(reason)

    def check(
        self,
        job: Job,
        x: Tensor,
        data: Sequence[Tensor],
        tags: LaneTags,
        outputs: Outputs,
        unchecked: np.ndarray,
    ) -> bool:
        """Compare some of the rows `unchecked` of `outputs` with plain calls, when that is due.

        Returns whether they agree. If they do not, the back end that gave them is dropped.
        """
        caller, first, eps = self.caller, self.caller.first, self.engine.eps
        for row in self.audit.choose(unchecked):
            if caller.is_late:
                break
            lane, problem = slice(row, row + 1), 0 if tags.host is None else tags.host[row]
            point, rows = rows_of(x, data, lane)
            fast, plain = tuple(t[lane] for t in outputs), caller.plain(job, point, rows)
            around = (
                caller.plain(job, p, rows) for p in neighbours_of(point, eps, self.box, problem)
            )
            replayer = self.replayers.get(job.recorded_as)
            agreement = replayer.agreement if replayer else Agreement.of([first or plain], eps)
            if not (caller.is_late or agreement.explains(fast, plain, around)):
                self.distrust()
                return False
            for output, right in zip(outputs, plain, strict=False):
                output[lane] = right
        return True

    def distrust(self) -> None:
        """Drop the quickest back end in use, which disagreed with a true call."""
        engine, has_machine_code = self.engine, any(r.is_compiled for r in self.replayers.values())
        engine.is_doubted = engine.replaced_calls > 0
        if self.is_unproven and not (engine.is_on and has_machine_code):
            way = "a replay of its operations" if self.mode == "tape" else "a call on many points"
            self.fall_back(f"{way} gave another value than a plain call", _STATELESS)
        else:
            engine.is_on = False
            engine.refuse(self.name, "its recorded graph disagreed with a plain call")
            self.audit.begin_anew()

    def record_anew(self) -> None:
        """Drop the tapes, as the function is now differentiated in another way."""
        jobs, self.replayers = list(self.replayers), {}
        if self.mode == "tape" and not (self.example and self._record(jobs[0], 1, self.example)):
            self.fall_back(None)

    def fall_back(self, reason: str | None, cure: str = REWRITE) -> None:
        self.replayers = {}
        if reason is not None:
            self.engine.refuse(self.name, reason)
        super().fall_back(reason, cure)

    def state_dict(self) -> dict[str, Any]:
        watch = self.caller.watch
        return {
            "mode": self.mode,
            "is_chosen": self.is_chosen,
            "plain_share": self.plain_share,
            "is_shielded": self.caller.domain.is_shielded,
            "audit": asdict(self.audit),
            "engine": self.engine.state_dict(),
            "example": self.example,
            "watch": watch and {"usual": watch.usual, "limit": watch.limit, "safe": watch.safe},
            "replayers": [replayer.state_dict() for replayer in self.replayers.values()],
        }

    def load_state_dict(self, state: dict[str, Any], size: Tensor) -> None:
        """`size` (1, n) is that of the variables."""
        if (saved := state["watch"]) is not None:
            self.caller.watch = EffortLimit(saved["usual"], saved["safe"].to(size.device), size)
            self.caller.watch.limit = saved["limit"]
        self.mode, self.is_chosen = state["mode"], state["is_chosen"]
        self.caller.domain.is_shielded = state["is_shielded"]
        self.audit, self.plain_share = Audit(**state["audit"]), state["plain_share"]
        self.engine.load_state_dict(state["engine"])
        self.example, self.replayers = [t.to(size.device) for t in state["example"]], {}
        for saved in state["replayers"]:
            job = Job[saved["job"]]
            self.replayers[job] = Replayer(self.caller, job, self.engine)
            self.replayers[job].load_state_dict(saved)


class _Differentiable(torch.autograd.Function):
    """A function whose output and whose backward pass both run as machine code."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Batched, tags: LaneTags) -> Tensor:
        ctx.function, ctx.tags = function, tags
        ctx.save_for_backward(x)
        with torch.enable_grad():  # A plain call may take a gradient itself.
            return function.run(Job.OUTPUT, x.detach(), tags)[0].detach()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None]:
        (x,) = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, which only autograd's graph has.
            total = (ctx.function(x, ctx.tags, eager=True) * v).sum()
            (grad,) = torch.autograd.grad(total, x, create_graph=True, materialize_grads=True)
            return grad, None, None
        with torch.enable_grad():
            return ctx.function.run(Job.PULLBACK, x.detach(), ctx.tags, v)[1], None, None
