"""The seam: a function written for one point, run on many lanes by the quickest back end."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_out_of_memory
from .._graph.aliasing import Unrecordable
from .._graph.authorship import first_sentence, frames_of
from .._problem.tags import LaneTags
from .._status import warn
from .._trees import Function, map_tensors
from . import workarounds
from .agreement import Agreement, WrongValues
from .audit import Audit, neighbours_of
from .caller import Caller, Job, Outputs, joined, rows_of
from .compiling import Compiled
from .domain import Domain
from .effort import EffortLimit
from .engine import Engine
from .function import FlatFunction
from .replayer import Replayer

# "vectorized" is the user's word that the function takes rows, and "direct" is a probe's finding.
Mode = Literal["vmap", "vectorized", "direct", "tape", "loop"]

_CALLS_TO_REPAY = 128  # That the budgets must leave for a recording to be made.
_RECENT_LANES = 256
_DENSE_FAILURES = 0.15  # Beyond this share, halving a batch takes more calls than a loop.
_LOOPED = (
    "`{name}` is called one point at a time, which is slow, because {reason}. {cure}, or pass "
    "vectorized=False to accept the loop."
)
REWRITE = "Write that step in torch operations, with torch.where in place of a branch"
_STATELESS = "Make it depend on its argument only through torch operations, and keep no state"


class Batched:
    """Maps flat points (lanes, n) to the stacked outputs of one of the user's functions.

    The mode says how torch runs the function. Machine code takes over a job once `engine` allows.
    A batch that fails is halved until the lanes at fault are alone, and those get plain calls.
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
        """`compile` is for `torch.compile`. `warned` holds the topics of one run's warnings."""
        self.mode, self.name, self.flat = mode, name, flat
        self.is_chosen = mode != "vmap"  # Whether no probe is due.
        self.caller = Caller(flat, name, domain, mode == "vectorized", may_take_arrays)
        self.engine, self.audit = engine, Audit()
        self.tapes: Replayer | None = None  # In the mode "tape", of the usual job.
        self.agreement: Agreement | None = None  # In the mode "direct".
        self.example: list[Tensor] = []  # x (1, n) and its data, where other jobs are recorded.
        self._native: dict[Job, Replayer] = {}  # Tapes that are only used as machine code.
        self.target: Tensor | None = None  # (problems,) values up to this get a plain call
        randomness = "error" if flat.draws is None else "same"
        self.mapped = torch.func.vmap(flat, randomness=randomness)
        self.problem_data: list[Tensor] = []  # The tensors of `args`, each (problems, ...).
        if args_by_problem:
            map_tensors(self.problem_data.append, flat.args)
        self._compiled = None
        if compile:
            many = flat if mode == "vectorized" else self.mapped
            self._compiled = Compiled(many, flat.fun, (mode, flat.layout.leaves))
        self._warned = warned
        self._last: tuple[Job, Tensor, Outputs] | None = None  # The last call that was confirmed.
        self.plain_share = 0.0  # Of the recent lanes, those that failed or that no tape served.

    @property
    def is_checked(self) -> bool:
        """Whether its values could differ from a plain call's for a reason that no probe saw."""
        return self.mode in ("tape", "direct")

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    @property
    def has_problem_data(self) -> bool:
        return bool(self.problem_data)

    @property
    def many(self) -> Function:
        """The function on rows, in the modes that have one."""
        return self.mapped if self.mode == "vmap" else self.flat

    def __call__(self, x: Tensor, tags: LaneTags, *, eager: bool = False) -> Tensor:
        """`eager` avoids tapes and compiled code, which have no second derivative."""
        if x.requires_grad and not eager and self.tapes is None:
            forward, backward = (self.native(job, len(x)) for job in (Job.OUTPUT, Job.PULLBACK))
            if forward and backward:
                return _Differentiable.apply(x, self, tags)
        return self.run(Job.EAGER_OUTPUT if eager else Job.OUTPUT, x, tags)[0]

    def run(self, job: Job, x: Tensor, tags: LaneTags, *vectors: Tensor) -> Outputs:
        """For `Job.GRAPH`, `x` must require a gradient. Some jobs take `vectors` (lanes, ...)."""
        lanes, caller, data = x.shape[0], self.caller, [*self.data_of(tags, len(x)), *vectors]
        if lanes == 1 or self.mode == "loop":
            return self._run(job, x, data, tags)
        before = caller.domain.count, caller.calls
        outputs = self._run(job, x, data, tags)
        if not job.is_eager:
            plain = caller.calls - before[1] if self.tapes else caller.domain.count - before[0]
            weight = min(lanes / _RECENT_LANES, 0.5)
            self.plain_share += weight * (plain / lanes - self.plain_share)
        return outputs

    def _run(self, job: Job, x: Tensor, data: Sequence[Tensor], tags: LaneTags) -> Outputs:
        replayer = self._replayer(job, x)
        if replayer is None:
            outputs = self._in_halves(job, x, data)
            if self.mode == "direct" and len(x) > 1 and not job.is_eager:
                outputs = tuple(output.detach().clone() for output in outputs)
                self.check(job, x, data, tags, outputs, np.arange(len(x)))
            return outputs
        evals = self.engine.evals
        outputs, unseen = replayer.evaluate(job, x, data)
        self.check(job, x, data, tags, outputs, unseen)
        if self.engine.evals > evals and not self.engine.is_on:  # The machine code was wrong.
            self.engine.evals = evals
            self.engine.is_doubted &= evals > 0
            return self._run(job, x, data, tags)
        if not replayer.pays and replayer is self.tapes:
            self.fall_back("it takes too many different paths for a tape to pay", REWRITE)
        elif not replayer.pays:
            self._refuse(replayer.job, "too few points take the path that was recorded")
        return outputs

    def _replayer(self, job: Job, x: Tensor) -> Replayer | None:
        """The tapes that serve this call, if any do."""
        job = Job.GRADIENT if job is Job.VALUE else job
        is_usual = self.tapes is not None and self.tapes.job is job
        needs_graph = job.is_eager or (job is Job.OUTPUT and x.requires_grad and not is_usual)
        replayer = None if needs_graph else self.native(job, len(x))
        replayer = self.tapes if is_usual else replayer
        return replayer if replayer is not None and replayer.serves(len(x)) else None

    def native(self, job: Job, lanes: int) -> Replayer | None:
        """The tapes whose machine code would serve so many lanes. Each request counts as a call."""
        engine = self.engine
        if not (engine.is_on and self.example) or self.mode == "loop":
            return None
        if job not in self._native and engine.note_call(self._work(job), lanes):
            self._compile(job, lanes)
        replayer = self._native.get(job)
        return replayer if replayer is not None and replayer.is_native(lanes) else None

    def native_time(self, job: Job) -> float | None:
        """The microseconds that machine code takes for one of many lanes, if there is any."""
        replayer = self._native.get(job) if self.engine.is_on else None
        return None if replayer is None else replayer.paths[0].tape.native_time

    def _compile(self, job: Job, lanes: int) -> None:
        calls = 0 if self.engine.insists else _CALLS_TO_REPAY
        try:
            if calls and self.caller.seconds * calls > self.caller.time_left:
                raise Unrecordable("too little of `max_time` is left")
            is_recorded = self.tapes is not None and self.tapes.job is job
            replayer = (
                self.tapes if self.tapes and is_recorded else self._record(job, lanes + calls)
            )
        except Unrecordable as error:
            self._refuse(job, str(error))
            return
        if replayer.compile():
            self._native[job] = replayer
            self.audit.begin_anew(replayer.paths[0].tape.cost.operations)
        else:
            self.engine.give_up(self._work(job))

    def _record(self, job: Job, room: int) -> Replayer:
        """This is a call of the function, so it needs `room` in the budget beside it."""
        caller, engine, (x, *data) = self.caller, self.engine, self.example
        if not engine.spare_call(room):
            raise Unrecordable("too little of `max_evals` is left")
        assert caller.first is not None
        if (vector := {Job.PULLBACK: caller.first[0], Job.PRODUCT: x}.get(job)) is not None:
            data.append(torch.ones_like(vector))
        replayer = Replayer(caller, job, engine, engine.memory)
        replayer.agreement = Agreement.of([replayer.record(x, data)], engine.eps, False)
        return replayer

    def _work(self, job: Job) -> str:
        """Residuals share the engine of `fun`, and may have one of its jobs."""
        return f"{job.name} {self.caller.first and tuple(self.caller.first[0].shape)}"

    def _refuse(self, job: Job, reason: str) -> None:
        self._native.pop(job, None)
        self.engine.give_up(self._work(job))
        self.engine.refuse(self.name, reason)

    def data_of(self, tags: LaneTags, lanes: int) -> list[Tensor]:
        return [tags.gather(t).expand(lanes, *t.shape[1:]) for t in self.problem_data]

    def check(
        self,
        job: Job,
        x: Tensor,
        data: Sequence[Tensor],
        tags: LaneTags,
        outputs: Outputs,
        unseen: np.ndarray,
    ) -> None:
        """Of the rows `unseen`, give plain calls to some now and then, and to any at the target."""
        target = self.target if self.is_checked else None
        met = set()  # Problems whose target a plain call has met.
        for row in self.audit.rows(
            outputs[0], unseen, None if target is None else tags.gather(target)
        ):
            lane, problem = slice(row, row + 1), 0 if tags.host is None else tags.host[row]
            if self.caller.is_late and not self.is_checked:
                return
            if problem in met or self.caller.is_late:
                plain = self.caller.nothing(job, x[lane].detach())
            else:
                plain = self.confirm(job, *rows_of(x, data, lane), tuple(t[lane] for t in outputs))
                if target is not None and plain[0].flatten()[0] <= target[problem]:
                    met.add(problem)
            for output, right in zip(outputs, plain, strict=False):
                output[lane] = right

    def confirm(self, job: Job, x: Tensor, data: Sequence[Tensor], fast: Outputs) -> Outputs:
        """A plain call at `x` (1, n), which must give what a back end gave as `fast`.

        If it does not, machine code is stopped. A tape or a direct call raises `WrongValues`.
        """
        if self._last is not None and self._last[0] is job and not data and self._last[1].equal(x):
            return self._last[2]  # As when the point that met the target is then reported.
        plain = self.caller.plain(job, x, data)
        kind = Job.GRADIENT if job is Job.VALUE else job
        native = self._native.get(kind) if self.engine.is_on else None
        tapes = self.tapes if self.tapes is not None and self.tapes.job is kind else None
        if tapes is not None:
            # Batched kernels round differently, which an ill-conditioned function magnifies.
            alone = fast if tapes.agreement.holds(fast, plain) else tapes.alone(job, x, data)
            if alone is not None and not tapes.agreement.holds(alone, plain):
                self._reject("a replay of its operations")
            if alone is not None:
                tapes.refresh(x, data, alone, plain)
        elif (
            native is None and self.agreement is not None and not self.agreement.holds(fast, plain)
        ):
            self._reject("a call on many points")
        if native is not None:
            around = (
                self.caller.plain(job, near, data) for near in neighbours_of(x, self.engine.eps)
            )
            if not native.agreement.explains(fast, plain, around):
                self.engine.distrust(self.name)
        self._last = job, x.detach().clone(), tuple(t.detach().clone() for t in plain)
        return plain

    def _reject(self, way: str) -> None:
        self.fall_back(f"{way} gave another value than a plain call", _STATELESS)
        raise WrongValues

    def fall_back(self, reason: str | None, cure: str = REWRITE) -> None:
        """Use the loop from now on, and say why if there is a `reason`."""
        self.mode, self.tapes, self._native, self.is_chosen = "loop", None, {}, True
        if reason is not None:
            self.engine.refuse(self.name, reason)
            self._warn_once("loop", _LOOPED.format(name=self.name, reason=reason, cure=cure))

    def refusal(self, error: Exception) -> str:
        """Why `vmap` could not take the function."""
        where = self.caller.domain.author.line(frames_of(error))
        return f"vmap refused it{where}: {first_sentence(error)[:-1]}"

    def may_be_refusal(self, error: Exception) -> bool:
        """Whether a batch may cause `error` in a function that works for one point."""
        return not is_out_of_memory(error) and workarounds.may_be_refusal(error)

    def _in_halves(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        caller, lanes = self.caller, len(x)
        if lanes == 1:  # Torch would compile this size anew, and vmap would only slow it.
            return caller.plain(job, x, data)
        if self.mode in ("loop", "tape"):
            return self._one_by_one(job, x, data)
        try:
            return self._together(job, x, data)
        except Exception as error:
            is_outside = caller.catches and caller.domain.excludes(error)
            if self.mode == "vectorized":
                reason, may_retry = None, is_outside
            elif self.mode == "direct":
                reason = f"a call on many points failed: {first_sentence(error)[:-1]}"
                may_retry = is_outside or self.may_be_refusal(error)
            else:
                reason, is_own = self.refusal(error), caller.domain.author.raised(error)
                may_retry = is_outside or (self.may_be_refusal(error) and not is_own)
                # A second derivative is not worth a loop, as differences can replace it.
                may_retry &= not (
                    job.is_eager and self.is_chosen and workarounds.blames_vmap(error)
                )
            if not may_retry:
                workarounds.explain(error, self.name, at_start=False)
                raise
            is_refused = self.mode == "vmap" and not self.is_chosen
        caught = caller.domain.count + caller.skipped
        if is_refused or lanes <= 4 or self.plain_share > _DENSE_FAILURES or caller.is_late:
            outputs = self._one_by_one(job, x, data)
        else:
            halves = slice(lanes // 2), slice(lanes // 2, None)
            outputs = joined([self._in_halves(job, *rows_of(x, data, half)) for half in halves])
        # Every lane works alone, so the batch was at fault.
        if reason is not None and caught == caller.domain.count + caller.skipped:
            self.fall_back(reason)
        return outputs

    def _one_by_one(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        rows = (rows_of(x, data, slice(row, row + 1)) for row in range(len(x)))
        return joined([self.caller.in_time(job, *row) for row in rows])

    def _together(self, job: Job, x: Tensor, data: Sequence[Tensor]) -> Outputs:
        many = self.many
        while self._compiled is not None and not job.is_eager and self.mode != "direct":
            try:
                return self.caller.through(self._compiled, job, x, data)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                if not self._compiled.start_afresh():
                    outputs = self.caller.through(many, job, x, data)  # Its error comes first.
                    self._compiled, why = None, first_sentence(error)
                    self._warn_once(
                        "compile", f"Compiling `{self.name}` failed, so it runs eagerly: {why}"
                    )
                    return outputs
        return self.caller.through(many, job, x, data)

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(text)

    def state_dict(self) -> dict[str, Any]:
        watch = self.caller.watch
        others = [replayer for replayer in self._native.values() if replayer is not self.tapes]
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
            "native": [replayer.state_dict() for replayer in others],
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
        self.tapes, self._native = None, {}
        for saved in filter(None, (state["tapes"], *state["native"])):
            replayer = Replayer(self.caller, Job[saved["job"]], self.engine, memory)
            replayer.load_state_dict(saved)
            if saved is state["tapes"]:
                self.tapes = replayer
            if replayer.is_compiled:
                self._native[replayer.job] = replayer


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
