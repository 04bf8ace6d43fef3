"""`minimize` and `minimize_batch`."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import torch

from .._backends.context import solver_modes
from .._evaluate.inspection import FunctionDraws
from .._implicit.backward import for_search, with_gradients
from .._options import Options
from .._problem.constraints import Constraint
from .._problem.draws import Draws
from .._result import Result
from .._run import Task, run_to_end
from .._run.base import BaseRun
from .._run.checkpoint import storage
from .._run.checkpoint.file import Checkpoint
from .._run.distributed.communicator import Communicator
from .._run.distributed.exchange import agree_on_problem
from .._run.distributed.partition import Partition
from .._run.local_run import LocalRun
from .._run.minimize_run import MinimizeRun
from .._run.stochastic_run import StochasticRun
from .._search.default import Recipe
from .._trees import Function
from . import checks
from .arguments import read_task
from .results import build_result, final_result
from .sampling import with_sampling
from .uncertainty import with_room_for_errors

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def minimize(
    fun: Function,
    x0: Any,
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: Literal["auto", "paper"] = "auto",
    starts: Sequence[Any] | Callable[[], Any] | None = None,
    jac: Function | Literal[True, "finite-difference"] | None = None,
    hess: Function | Literal["exact", "finite-difference", "hvp"] | None = None,
    catch: type[Exception] | Sequence[type[Exception]] | None = None,
    samples: int | Literal["fresh"] | None = None,
    batches: Iterable[Any] | None = None,
    score: Function | None = None,
    likelihood: bool = False,
    vectorized: bool | None = None,
    compile: bool = False,
    gtol: float | None = None,
    target: float | torch.Tensor | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: int | torch.Generator | None = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    differentiable: bool = False,
    group: "ProcessGroup | None" = None,
    options: Options | None = None,
) -> Result:
    """Search for the lowest minimum of `fun`.

    Parameters
    ----------
    fun
        `fun(x, *args)`, written for one point. It gets tensors in the structure, dtype and device
        of `x0`, and returns one element.
    x0
        The start, which is never modified: a tensor of any shape; nested dicts, lists and tuples
        of tensors; an `nn.Module`; a number, a list of numbers or an array. Its size tells the
        search the scale of each variable. For a module, `fun` gets a copy with trial parameters.
    args
        Further arguments of `fun`, `jac` and `hess`.
    bounds
        `Bounds(lower, upper)`, anything with `lb` and `ub`, a pair `(lower, upper)`, or SciPy's
        n pairs. `fun` is never called outside them, and a start outside is moved inside.
    constraints
        A `Constraint`, or a sequence of them.
    method
        `"auto"`, or `"paper"` for CNMGE as published.
    starts
        More starts, each like `x0`: a sequence, all of which is tried early; or a function of no
        arguments that draws one, which runs under a seeded fork of torch's global generator.
    jac
        `None` for autograd, `True` if `fun` returns `(value, gradient)`, `"finite-difference"`, or
        a function that is called as `fun` is. A gradient has the structure of `x0`.
    hess
        `None` to choose, `"exact"`, `"finite-difference"`, `"hvp"` for matrix-free Newton, or a
        function that returns n x n over the flattened variables.
    catch
        The exception types that mean a trial point is outside the domain, so that it ranks last.
        `None`: `LinAlgError` and arithmetic errors, and a library's `ValueError`, `RuntimeError`
        or `AssertionError`, but no `raise` of your own. `()`: none. An error at `x0` surfaces.
    samples
        For a `fun` that draws from torch's generator. `"fresh"`, the default for such a function:
        minimise its expectation, with new draws at each step. A number: minimise its mean over that
        many draws, which are the same at every point.
    batches
        A `DataLoader`, or anything else that can be iterated again. `fun` is called as
        `fun(x, batch, *args)`, and its mean over the batches is minimised.
    score
        A function of `x` alone, such as a validation loss. The candidate with the lowest score is
        returned, while descents still follow `fun`.
    likelihood
        Whether `fun` is a negative log-likelihood, summed over the data. The result then has
        `covariance` (the inverse Hessian), `stderr`, `propagate` and `intervals`.
    vectorized
        `None`: batch `fun` by `vmap`, by a recording of its operations or by passing rows of
        points, whichever first agrees with plain calls, or else loop. `True`: `fun` takes a leading
        batch dimension and returns one value a row. `False`: call `fun` itself at every point.
    compile
        On the CPU, run `fun` as machine code from the first round where that is possible, and not
        only once the search has proved long. On other devices, compile it with `torch.compile`.
    gtol
        End a descent once no entry of its projected gradient exceeds this. By default the best
        point is taken as far as the dtype allows.
    target
        Stop as soon as a value at or below this is seen.
    max_evals
        A hard cap on the points at which `fun` is evaluated, differencing included.
    max_time
        Seconds, overrun by at most one batched call or one factorisation.
    patience
        Generations without improvement before stopping. With `math.inf`, only a budget or the
        target stops the search. With `None`, the search stops soon if independent starts agree,
        waits longer if it meets many minima, and limits its total work.
    seed
        An int, a `torch.Generator`, or `None` for fresh entropy. The same seed and inputs give the
        same result unless `max_time` is given. The global generators are left alone.
    callback
        `callback(result)` after each generation, and every ten seconds within a longer one.
        Returning `True` or raising `StopIteration` stops the search.
    progress
        Show a progress bar. `None`: in a terminal or notebook, after two seconds.
    checkpoint
        A file that is replaced after each generation. If it exists, the same call goes on from it
        and ends as an unbroken run would. A run that a budget ended goes on with a larger budget.
    differentiable
        Let `x` and `fun` of the result carry gradients to the tensors in `args`, `bounds` and
        `constraints`, and to those that the functions close over, by the implicit function theorem.
    group
        A `torch.distributed` process group, all of whose ranks make this call. Each searches with
        its own seed and a share of `max_evals`, they exchange the best point after each generation,
        and all get the same result.
    options
        An `Options`, for the settings that few callers need.

    Returns
    -------
    Result
        The best point seen. Nothing can certify that it is the global minimum.

    Raises
    ------
    Interrupted
        On Ctrl-C. Its `result` is the best so far.
    Exception
        Any other error that ends the search surfaces as itself, and has such a `result` too.

    Examples
    --------
    >>> import torch, torch_cnmge
    >>> result = torch_cnmge.minimize(lambda x: (x**4 - 16 * x**2 + 5 * x).sum(), torch.ones(3))
    >>> [round(value, 2) for value in result.x.tolist()]
    [-2.9, -2.9, -2.9]
    """
    return minimize_with(Recipe(), is_batch=False, **locals())


def minimize_batch(
    fun: Function,
    x0: Any,
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: Literal["auto", "paper"] = "auto",
    starts: Sequence[Any] | Callable[[], Any] | None = None,
    jac: Function | Literal[True, "finite-difference"] | None = None,
    hess: Function | Literal["exact", "finite-difference", "hvp"] | None = None,
    catch: type[Exception] | Sequence[type[Exception]] | None = None,
    samples: int | Literal["fresh"] | None = None,
    batches: Iterable[Any] | None = None,
    score: Function | None = None,
    likelihood: bool = False,
    vectorized: bool | None = None,
    compile: bool = False,
    gtol: float | None = None,
    target: float | torch.Tensor | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: int | torch.Generator | None = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    differentiable: bool = False,
    group: "ProcessGroup | None" = None,
    options: Options | None = None,
) -> Result:
    """Minimise many independent problems in the same batched calls.

    `fun` is written for one point of one problem. The keywords are those of `minimize`, except:

    Parameters
    ----------
    x0
        Each tensor has the problems along dimension 0.
    args
        Each tensor has the problems along dimension 0. Close over data that they share.
    constraints
        The tensors in their own `args` have the problems along dimension 0. Limits are shared.
    starts
        Each is like `x0`, with the problems along dimension 0.
    bounds
        For one problem, or with the problems along dimension 0.
    target
        One number, or one for each problem.
    max_evals
        A cap for each problem.
    group
        Every rank passes the whole batch, solves a share of it, and gets the whole result.

    Returns
    -------
    Result
        `x`, `fun`, `grad`, `success`, `status` and `maxcv` have the problems along dimension 0.
    """
    return minimize_with(Recipe(), is_batch=True, **locals())


def minimize_with(
    recipe: Recipe,
    fun: Function,
    x0: Any,
    *,
    method: str = "auto",
    checkpoint: Any = None,
    differentiable: bool = False,
    likelihood: bool = False,
    batches: Any = None,
    score: Any = None,
    group: Any = None,
    adapt: Callable[[Task], Task] = lambda task: task,
    **shared: Any,
) -> Result:
    """The body of `minimize` and of the entry points that are built on it.

    `recipe` lists the parts of the default search. `adapt` may change the task once the arguments
    are read, as a fit does. `shared` are the keywords of `read_task`.
    """
    comm, seed = Communicator(group), shared.get("seed", 0)
    wants_graph = torch.is_grad_enabled()
    # Arguments are checked inside `together`, so that a bad one on any rank is an error on all.
    with solver_modes(x0), comm.together(), ExitStack() as held:
        checks.check_choices(method=method, differentiable=differentiable, likelihood=likelihood)
        path = storage.read_path(checkpoint)
        checks.check_callable(score, "score", optional=True)
        task = adapt(read_task(fun, x0, method=method, keeps_graphs=differentiable, **shared))
        task = replace(task, is_likelihood=likelihood, score=score)
        task = with_room_for_errors(with_sampling(task, batches, differentiable))
        if task.draws is not None and (comm.size > 1 or (path and not isinstance(seed, Integral))):
            # Every rank, and a run that resumes, must minimise the same mean.
            task = replace(task, draws=Draws.of(len(task.draws.seeds), 0))
        given, task = task, for_search(task) if differentiable else task
        if method == "paper":
            _check_paper(task, comm)
        partition, file = Partition(task, comm), None
        if comm.size > 1 or path is not None:
            problem = agree_on_problem(partition, seed, has_checkpoint=path is not None)
            file = None if path is None else Checkpoint(path, partition, problem, held)
        partition, local = _start(partition, recipe)
        if local is not None:
            held.callback(local.close)
        result = run_to_end(MinimizeRun(partition, local, build_result, final_result, file))
    if not (differentiable and wants_graph):
        return result
    return with_gradients(given, result, 1 if local is None else local.objective.rows_that_fit(3))


def _start(partition: Partition, recipe: Recipe) -> tuple[Partition, BaseRun | None]:
    """Start this rank's run. If `fun` draws random numbers on any rank, all minimise its mean."""
    task, comm, local, calls = partition.task, partition.comm, None, 0
    if not task.is_fresh:
        try:
            share = partition.own_task()
            local = None if share is None else LocalRun.start(share, recipe)
        except FunctionDraws as found:
            calls = found.calls
        if not (task.may_be_fresh and comm.any(calls > 0)):
            return partition, local
        partition = replace(partition, task=replace(task, is_fresh=True))
    if (share := partition.own_task()) is None:
        return partition, None
    spent = torch.zeros(len(share.x0), dtype=torch.long, device="cpu")
    spent[0] = calls  # The calls that showed `fun` to draw count against the budget.
    return partition, StochasticRun(replace(share, spent=spent))


def _check_paper(task: Task, comm: Communicator) -> None:
    if comm.size > 1 and not task.is_batch:
        raise ValueError(
            "method='paper' draws no random numbers, so every rank of `group` would do the same "
            "work. Use method='auto', or leave `group` out."
        )
    if task.starts.points is not None or task.starts.is_own:
        raise ValueError(
            "method='paper' takes no `starts`, as the published method has its own. Use "
            "method='auto', or leave `starts` out."
        )
    task.refuse_constraints(
        ValueError(
            "method='paper' takes no `constraints`, as the published method has none. Use "
            "method='auto', or give `bounds` alone."
        )
    )
