"""Running a function that was written for one point on many lanes, by the quickest back end."""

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
from .agreement import Agreement, WrongValues
from .audit import Audit, neighbours_of
from .caller import Caller, Job, Outputs, rows_of
from .domain import Domain
from .effort import EffortLimit
from .engine import Engine
from .function import FlatFunction
from .replayer import Replayer
from .true_calls import REWRITE, Mode, TrueCalls

_CALLS_TO_REPAY = 128  # The budgets must allow this many more, or building would not pay.
_RECENT_LANES = 256
_STATELESS = "Make it depend on its argument only through torch operations, and keep no state"


class RecordedCall(NamedTuple):
    """The forward pass of one call. The graph's first output is the function's."""

    graph: Graph  # Its inputs are x (n,), one problem's tensors of `args`, and any random draws.
    inputs: list[Tensor]  # Their values, with the first of the draws.
    recording: Recording  # With the backward pass, if the job has one.


class Batched(TrueCalls):
    """Maps flat points (lanes, n) to the stacked outputs of one of the user's functions.

    The mode says how a job runs at first. Once `engine` finds that it pays, the job is recorded and
    replayed in torch, and later compiled to machine code.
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
        self.tapes: Replayer | None = None  # In the mode "tape", of the usual job.
        self.agreement: Agreement | None = None  # In the mode "direct".
        self.example: list[Tensor] = []  # x (1, n) and its data, where other jobs are recorded.
        self._recorded: dict[Job, Replayer] = {}  # The tapes that `engine` recorded or compiled.
        self._work_names: dict[Job, str] = {}
        self.box: Sequence[Tensor] | None = None  # The bounds, each (problems or 1, n).
        self.target: Tensor | None = None  # (problems,) values up to this get a plain call
        self._last: tuple[Job, Tensor, Outputs] | None = None  # The last call that was confirmed.

    @property
    def is_checked(self) -> bool:
        """Whether its values could differ from a plain call's for a reason that no probe saw."""
        return self.mode in ("tape", "direct")

    def __call__(self, x: Tensor, tags: LaneTags, *, eager: bool = False) -> Tensor:
        """`eager` avoids tapes and compiled code, which have no second derivative."""
        if x.requires_grad and not eager and self.tapes is None:
            forward, backward = (self.native(job, len(x)) for job in (Job.OUTPUT, Job.PULLBACK))
            if forward and backward:
                return _Differentiable.apply(x, self, tags)
        return self.run(Job.EAGER_OUTPUT if eager else Job.OUTPUT, x, tags)[0]

    def run(self, job: Job, x: Tensor, tags: LaneTags, *vectors: Tensor) -> Outputs:
        """For `Job.GRAPH`, `x` must require a gradient. Some jobs take `vectors` (lanes, ...)."""
        lanes, caller = x.shape[0], self.caller
        data = [*self.data_of(tags, lanes), *vectors]
        if lanes == 1 or self.mode == "loop":
            return self._run(job, x, data, tags)
        before = caller.domain.count, caller.calls
        outputs = self._run(job, x, data, tags)
        if not job.is_eager:
            plain = caller.calls - before[1] if self.tapes else caller.domain.count - before[0]
            weight = min(lanes / _RECENT_LANES, 0.5)
            self.plain_share += weight * (plain / lanes - self.plain_share)
        return outputs

    def run_along(self, job: Job, x: Tensor, tags: LaneTags, vectors: Tensor) -> Outputs:
        """`run` at each of `x` (lanes, n) with each of `vectors` (c, ...).

        The last output, which depends on the vector, is (lanes, c, n). The others are (lanes, ...).
        """
        count = len(vectors)
        points, vectors = x.repeat_interleave(count, 0), vectors.repeat(len(x), 1)
        *others, products = self.run(job, points, tags.repeat(count), vectors)
        return *(output[::count] for output in others), products.unflatten(0, (len(x), count))

    def _run(self, job: Job, x: Tensor, data: Sequence[Tensor], tags: LaneTags) -> Outputs:
        replayer = self._replayer(job, x)
        if replayer is None:
            outputs = self._in_halves(job, x, data)
            if self.mode == "direct" and len(x) > 1 and not job.is_eager:
                outputs = tuple(output.detach().clone() for output in outputs)
                self.check(job, x, data, tags, outputs, np.arange(len(x)))
            return outputs
        engine, was_on, evals = self.engine, self.engine.is_on, self.engine.evals
        outputs, unseen = replayer.evaluate(job, x, data)
        self.check(job, x, data, tags, outputs, unseen)
        if was_on and not engine.is_on:  # The check failed, so none of these outputs is used.
            engine.evals = evals
            return self._run(job, x, data, tags)
        engine.replaced_calls += replayer is not self.tapes or engine.evals > evals
        if not replayer.pays and replayer is self.tapes:
            self.fall_back("it takes too many different paths for a tape to pay", REWRITE)
        elif not replayer.pays:
            del self._recorded[replayer.job]
            self._refuse(replayer.job, "too few points take the path that was recorded")
        return outputs

    def graph_at(self, job: Job, x: Tensor, tags: LaneTags) -> RecordedCall | None:
        """A recording whose guards hold at `x` (1, n). It is made now if there is none."""
        data = self.data_of(tags, 1)
        replayer = self._tapes_for(job) or self._recorded.get(job)
        if replayer is None and not self.engine.has_given_up(self._work(job)):
            replayer = self._record(job, 1, self.example or [x, *data])
        tape = None if replayer is None else replayer.tape_at(x, data)
        if tape is None:
            return None
        recording = tape.recording
        inputs = [t[0] for t in (x.detach(), *data, *recording.drawn)]
        return RecordedCall(recording.forward_graph, inputs, recording)

    def _tapes_for(self, job: Job) -> Replayer | None:
        """The recorded tapes, if they were recorded for `job`."""
        return self.tapes if self.tapes is not None and self.tapes.job is job else None

    def _in_use(self, job: Job) -> Replayer | None:
        """The tapes that `engine` now uses in place of true calls for `job`, if there are any."""
        replayer = self._recorded.get(job) if self.engine.is_on else None
        is_used = replayer is not None and (replayer.is_compiled or not replayer.needs_vmap)
        return replayer if is_used else None

    def _replayer(self, job: Job, x: Tensor) -> Replayer | None:
        """The tapes that serve this call, if any do."""
        job, lanes = job.recorded_as, x.shape[0]
        tapes = self._tapes_for(job)
        if job.is_eager or (job is Job.OUTPUT and x.requires_grad and tapes is None):
            return None  # The caller needs autograd's graph.
        replayer = self.native(job, lanes) or tapes or self._quick_replay(job, lanes)
        return replayer if replayer is not None and replayer.serves(lanes) else None

    def _quick_replay(self, job: Job, lanes: int) -> Replayer | None:
        """Record `job` if that is due. Returns its tapes, unless replaying them needs vmap."""
        if not self._may_build:
            return None
        if job not in self._recorded and self.engine.should_record(self._work(job)):
            self._record(job, lanes)
        replayer = self._recorded.get(job)
        return replayer if replayer is not None and not replayer.needs_vmap else None

    @property
    def _may_build(self) -> bool:
        return self.engine.is_on and bool(self.example) and self.mode != "loop"

    def native(self, job: Job, lanes: int) -> Replayer | None:
        """The tapes whose machine code would serve that many lanes, if there are any.

        Each request adds to the work that makes compiling due, and may compile.
        """
        if not self._may_build:
            return None
        replayer = self._in_use(job)
        is_compiled = replayer is not None and replayer.is_compiled
        if not is_compiled and self._is_compiling_due(job, lanes, is_replayed=replayer is not None):
            replayer = self._compile(job, lanes)
        return replayer if replayer is not None and replayer.is_native(lanes) else None

    def _is_compiling_due(self, job: Job, lanes: int, is_replayed: bool) -> bool:
        """Count a call in torch. In the mode "tape", the tape's graph gives the costs."""
        engine, work, tapes = self.engine, self._work(job), self._tapes_for(job)
        if tapes is None:
            engine.note_call(work, lanes, is_replayed)
            # Exact Hessians are for the best point alone.
            return engine.should_compile(work, is_usual=job is not Job.PRODUCT)
        tape = tapes.paths[0].tape
        engine.note_tape(work, tape.cost, lanes * tape.draws)
        return engine.should_compile(work, is_usual=True, graph=tape.cost)

    def native_time(self, job: Job) -> float | None:
        """The microseconds that machine code takes for one of many lanes, if there is any."""
        replayer = self._in_use(job)
        return None if replayer is None else replayer.paths[0].tape.native_time

    def _budgets_repay(self, job: Job, lanes: int, makes_a_call: bool) -> bool:
        """Whether enough is left of them to build. A resumed run may have larger ones."""
        caller, engine = self.caller, self.engine
        calls = 0 if engine.insists else _CALLS_TO_REPAY
        if calls and caller.seconds * calls > caller.time_left:
            short = "max_time"
        elif makes_a_call and not engine.spare_call(lanes + calls):
            short = "max_evals"
        else:
            return True
        engine.refuse(self.name, f"too little of `{short}` is left", job.title)
        return False

    def _compile(self, job: Job, lanes: int) -> Replayer | None:
        replayer = self._tapes_for(job) or self._recorded.get(job) or self._record(job, lanes)
        if replayer is None or not self._budgets_repay(job, lanes, makes_a_call=False):
            return None
        if not replayer.compile():
            self.engine.give_up(self._work(job))
            if job in self._recorded and replayer.needs_vmap:
                del self._recorded[job]  # Its constants may be large.
            return None
        self._recorded[job] = replayer
        self.audit.begin_anew(replayer.paths[0].tape.cost.operations)
        return replayer

    def _record(self, job: Job, lanes: int, at: Sequence[Tensor] = ()) -> Replayer | None:
        caller, engine, (x, *data) = self.caller, self.engine, at or self.example
        if not self._budgets_repay(job, lanes, makes_a_call=True):
            return None
        assert caller.first is not None
        if (vector := {Job.PULLBACK: caller.first[0], Job.PRODUCT: x}.get(job)) is not None:
            data.append(torch.ones_like(vector))
        replayer = Replayer(caller, job, engine, engine.memory)
        try:
            replayer.agreement = Agreement.of(
                [replayer.record(x, data)], caller.flat.layout.eps if not engine.eps else engine.eps
            )
        except Unrecordable as error:
            self._refuse(job, str(error))
            return None
        self._recorded[job] = replayer
        self.audit.begin_anew(replayer.paths[0].tape.cost.operations)
        return replayer

    def _work(self, job: Job) -> str:
        """The job's name in `engine`. Residuals share the engine of `fun`, and so add a shape."""
        if job not in self._work_names:
            assert self.caller.first is not None
            shape = tuple(self.caller.first[0].shape)
            self._work_names[job] = f"{job.name} {shape}"
        return self._work_names[job]

    def _refuse(self, job: Job, reason: str) -> None:
        self.engine.give_up(self._work(job))
        self.engine.refuse(self.name, reason, job.title)

    def check(
        self,
        job: Job,
        x: Tensor,
        data: Sequence[Tensor],
        tags: LaneTags,
        outputs: Outputs,
        unseen: np.ndarray,
    ) -> None:
        """`unseen` are the rows that no plain call gave. Check a sample, and all at the target."""
        target = self.target if self.is_checked else None
        met = set()  # Problems whose target a plain call has met.
        lane_targets = None if target is None else tags.gather(target)
        for row in self.audit.rows(outputs[0], unseen, lane_targets):
            lane, problem = slice(row, row + 1), 0 if tags.host is None else tags.host[row]
            if self.caller.is_late and not self.is_checked:
                return
            if problem in met or self.caller.is_late:
                plain = self.caller.nothing(job, x[lane].detach())
            else:
                fast = tuple(output[lane] for output in outputs)
                plain = self.confirm(job, *rows_of(x, data, lane), fast, problem)
                if target is not None and plain[0].flatten()[0] <= target[problem]:
                    met.add(problem)
            for output, right in zip(outputs, plain, strict=False):
                output[lane] = right

    def confirm(
        self, job: Job, x: Tensor, data: Sequence[Tensor], fast: Outputs, problem: int
    ) -> Outputs:
        """A plain call at `x` (1, n), which must give what a back end gave as `fast`.

        If it does not, `engine` is turned off. The modes "tape" and "direct" raise `WrongValues`.
        """
        if self._last is not None and self._last[0] is job and not data and self._last[1].equal(x):
            return self._last[2]  # As when the point that met the target is then reported.
        plain = self.caller.plain(job, x, data)
        tapes, built = self._tapes_for(job.recorded_as), self._in_use(job.recorded_as)
        if tapes is not None:
            # Batched kernels round differently, which an ill-conditioned function magnifies.
            alone = fast if tapes.agreement.holds(fast, plain) else tapes.alone(job, x, data)
            if alone is not None and not tapes.agreement.holds(alone, plain):
                self._reject("a replay of its operations")
            if alone is not None:
                tapes.refresh(x, data, alone, plain)
        elif built is None and self.agreement and not self.agreement.holds(fast, plain):
            self._reject("a call on many points")
        if built is not None:
            points = neighbours_of(x, self.engine.eps, self.box, problem)
            around = (self.caller.plain(job, point, data) for point in points)
            if not built.agreement.explains(fast, plain, around):
                self.engine.distrust(self.name)
        self._last = job, x.detach().clone(), tuple(t.detach().clone() for t in plain)
        return plain

    def _reject(self, way: str) -> None:
        self.fall_back(f"{way} gave another value than a plain call", _STATELESS)
        raise WrongValues

    def fall_back(self, reason: str | None, cure: str = REWRITE) -> None:
        self.tapes, self._recorded = None, {}
        if reason is not None:
            self.engine.refuse(self.name, reason)
        super().fall_back(reason, cure)

    def state_dict(self) -> dict[str, Any]:
        watch = self.caller.watch
        others = [replayer for replayer in self._recorded.values() if replayer is not self.tapes]
        return {
            "mode": self.mode,
            "is_chosen": self.is_chosen,
            "plain_share": self.plain_share,
            "audit": asdict(self.audit),
            "engine": self.engine.state_dict(),
            "example": self.example,
            "watch": watch and {"usual": watch.usual, "limit": watch.limit, "safe": watch.safe},
            "agreement": self.agreement and asdict(self.agreement),
            "tapes": self.tapes and self.tapes.state_dict(),
            "recorded": [replayer.state_dict() for replayer in others],
        }

    def load_state_dict(self, state: dict[str, Any], memory: float, size: Tensor) -> None:
        """`memory` is for tapes, and `size` (1, n) is that of the variables."""
        if (saved := state["watch"]) is not None:
            self.caller.watch = EffortLimit(saved["usual"], saved["safe"].to(size.device), size)
            self.caller.watch.limit = saved["limit"]
        self.mode, self.is_chosen = state["mode"], state["is_chosen"]
        self.audit, self.plain_share = Audit(**state["audit"]), state["plain_share"]
        self.engine.load_state_dict(state["engine"])
        self.example = [tensor.to(size.device) for tensor in state["example"]]
        self.agreement = state["agreement"] and Agreement(**state["agreement"])
        self.tapes, self._recorded = None, {}
        for saved in filter(None, (state["tapes"], *state["recorded"])):
            replayer = Replayer(self.caller, Job[saved["job"]], self.engine, memory)
            replayer.load_state_dict(saved)
            if saved is state["tapes"]:
                self.tapes = replayer
            if saved is not state["tapes"] or replayer.is_compiled:
                self._recorded[replayer.job] = replayer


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
            return (
                torch.autograd.grad(total, x, create_graph=True, materialize_grads=True)[0],
                None,
                None,
            )
        with torch.enable_grad():
            return ctx.function.run(Job.PULLBACK, x.detach(), ctx.tags, v)[1], None, None
