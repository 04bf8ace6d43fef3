"""What each of two ranks runs for test_ranks.py: python -m run.rank_cases RANK FOLDER."""

import math
import os
import pickle
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from batch.cases import bowl, centres, crash_after, crashing, rastrigin, start

from torch_cnmge import Bounds, Constraint, Options, minimize, minimize_batch

FEW = Options(lanes=8)


def island(fun=rastrigin, x0=None, **keywords):
    keywords = {"patience": 1, "options": FEW, "group": dist.group.WORLD, **keywords}
    return minimize(fun, start(2) if x0 is None else x0, **keywords)


def split(fun=rastrigin, problems=5, **keywords):
    keywords = {"args": (centres(problems),), "group": dist.group.WORLD, **keywords}
    return minimize_batch(fun, start(problems, 2), **{"patience": 1, "options": FEW, **keywords})


def attempt(function, *args, **keywords):
    try:
        return function(*args, **keywords)
    except BaseException as error:
        return error


def recording(points):
    """A vectorised Rastrigin function that keeps its inputs."""
    return lambda x, *args: points.append(x.detach()) or torch.func.vmap(rastrigin)(x, *args)


def uneven_batch(rank, folder):
    seen = set()

    def fun(x, centre, problem):
        seen.update(problem.tolist())
        return (x - centre).square().sum(1) * problem.ne(3).double().log().add(1)

    lower = centres(5) - 1
    lower[4] += 1.5
    target = torch.tensor([-1, 1e3, -1, -1, -1])
    args, bounds = (centres(5), torch.arange(5)), Bounds(lower, lower + 2)
    return split(fun, args=args, bounds=bounds, target=target, vectorized=True), seen


def fewer_problems_than_ranks(rank, folder):
    path = folder / "one.pt"
    attempt(split, bowl, 1, checkpoint=path, callback=crash_after(1))
    return split(bowl, 1, checkpoint=path)


def islands(rank, folder):
    points, seen = [], []
    result = island(
        recording(points),
        vectorized=True,
        callback=seen.append,
        options=Options(lanes=48),
        patience=2,
    )
    return result, torch.cat(points), seen


def migration(rank, folder):
    """Only rank 1 starts in the narrow well."""
    points, ends = [], []

    def fun(x):
        points.append(x.detach())
        return x.square().sum(1) - 1e4 * torch.exp(-(x - 40).square().sum(1) * 100)

    x0 = start(4) + 38.01 * rank
    result = island(fun, x0, vectorized=True, callback=lambda result: ends.append(len(points)))
    return result, torch.cat(points[: ends[0]]), torch.cat(points[ends[0] :])


def budgets(rank, folder):
    outcomes = {}
    for cap in (1, 101):
        points = []
        result = island(recording(points), vectorized=True, max_evals=cap, patience=math.inf)
        outcomes[cap] = result, sum(map(len, points))
    return outcomes


def stops(rank, folder):
    callback = (lambda result: result.nit == 2) if rank else None
    endless = {"patience": math.inf}
    return {
        "CALLBACK": [run(callback=callback, **endless) for run in (island, split)],
        "MAX_TIME": [run(max_time=0 if rank else None, **endless) for run in (island, split)],
        "TARGET": [island(x0=start(2) - 1.75 * rank, target=0.0, **endless)],
        "NONFINITE": [island(lambda x: x.sum() * math.nan)],
    }


def constrained(rank, folder):
    line = Constraint(lambda x: x.sum(), lower=2)
    return island(bowl, args=(0.0,), constraints=line, max_evals=1500)


def failures(rank, folder):
    def only_on(failing, keywords):
        return keywords if rank == failing else {}

    return [
        (1, attempt(island, **only_on(1, {"fun": crashing(rastrigin, 0)}))),
        (0, attempt(island, **only_on(0, {"fun": crashing(rastrigin, 5)}))),
        (1, attempt(split, **only_on(1, {"fun": crashing(rastrigin, 5)}))),
        (1, attempt(split, **only_on(1, {"callback": crash_after(1)}))),
        (1, attempt(island, **only_on(1, {"max_evals": -1}))),
        (0, attempt(island, checkpoint=folder / "missing" / "run.pt")),
    ]


def ctrl_c(rank, folder):
    calls = []

    def fun(*args):
        calls.append(None)
        if rank == 1 and len(calls) == 10:
            raise KeyboardInterrupt
        return rastrigin(*args)

    return attempt(split, fun)


def different_calls(rank, folder):
    return {
        "different `args`": attempt(split, args=(centres(5) + rank,)),
        "different number of problems": attempt(split, problems=4 + rank),
        "different `checkpoint`": attempt(island, checkpoint=folder / "no.pt" if rank else None),
        "no random numbers": attempt(island, method="paper"),
    }


def resumed(rank, folder):
    outcomes = []
    for run in (island, split):
        path, calls, ends = folder / f"{run.__name__}.pt", [], []
        unbroken = run(
            lambda *args, calls=calls: calls.append(None) or rastrigin(*args),
            callback=lambda result, calls=calls, ends=ends: ends.append(len(calls)),
        )
        fun = crashing(rastrigin, ends[0]) if rank else rastrigin
        outcomes.append((unbroken, attempt(run, fun, checkpoint=path), run(checkpoint=path)))
    return outcomes


def regrouped(rank, folder):
    """One process starts, two go on, and one finishes."""
    outcomes = []
    for run, caps in ((island, (40, 121, 200)), (split, (40, 120, 200))):
        path, stages = folder / f"regrouped_{run.__name__}.pt", []
        for cap, group in zip(caps, (None, dist.group.WORLD, None), strict=True):
            if rank == 0 or group is not None:
                stages.append(run(checkpoint=path, max_evals=cap, patience=math.inf, group=group))
        outcomes.append(stages)
    return outcomes


def noisy(rank, folder):
    return island(lambda x: bowl(x, 3 + torch.randn(2)))


def noisy_with_score(rank, folder):
    """Rank 0 starts at the lowest score, and rank 1 at a lower loss."""
    seen = []
    keywords = {"score": lambda x: bowl(x, 0.0), "callback": seen.append, "max_evals": 1000}
    result = island(lambda x: bowl(x, 3 + torch.randn(2)), start(2) * rank, **keywords)
    return [*seen, result]


def subgroup(rank, folder):
    return attempt(island, bowl, args=(1.0,), group=dist.new_group([1]))


def death(rank, folder):
    """Must be the last case."""
    return attempt(island, (lambda x: os._exit(0)) if rank else rastrigin)


CASES = (
    *(uneven_batch, fewer_problems_than_ranks, islands, migration, budgets, stops, constrained),
    *(failures, ctrl_c, different_calls, resumed, regrouped, noisy, noisy_with_score),
    *(subgroup, death),
)

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 120))
    for case in CASES:
        (folder / f"{case.__name__}.{rank}").write_bytes(pickle.dumps(case(rank, folder)))
    os._exit(0)  # The other rank is gone, so the group cannot be closed in order.
