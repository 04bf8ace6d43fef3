"""Problems and comparisons that the tests of batches, checkpoints and ranks share."""

import math

import torch


def rastrigin(x, centre=0.25):
    """Many minima. The lowest is 0, at `centre`."""
    z = x - centre
    return (z * z + 3 - 3 * torch.cos(2 * math.pi * z)).sum()


def bowl(x, centre):
    return (x - centre).square().sum()


def start(*shape):
    return torch.full(shape, 2.0, dtype=torch.float64)


def centres(problems, n=2):
    """A different point of [-1.5, 1.5]^n for each problem, exact in binary."""
    return (torch.arange(problems * n, dtype=torch.float64).view(problems, n) * 37 % 193 - 96) / 64


def contents(result):
    """All that a result says, in a form that `==` compares bit for bit."""
    sets = [result.minima] if isinstance(result.success, bool) else result.minima
    tensors = {
        **{name: getattr(result, name) for name in ("x", "fun", "grad", "maxcv", "success")},
        "status": result.status,
        "history": result.history.fun,
        "history of nfev": result.history.nfev,
        "minima": torch.cat([points.x.flatten() for points in sets]),
        "values of minima": torch.cat([points.fun for points in sets]),
    }
    exact = {name: repr(torch.as_tensor(value).tolist()) for name, value in tensors.items()}
    return exact | {name: getattr(result, name) for name in ("nfev", "njev", "nhev", "nit")}


class Crash(Exception):
    pass


def crashing(fun, calls):
    """`fun`, until it has been called `calls` times."""
    left = iter(range(calls))

    def wrapped(*args):
        if next(left, None) is None:
            raise Crash("on purpose")
        return fun(*args)

    return wrapped


def crash_after(generations):
    def callback(result):
        if result.nit >= generations:
            raise Crash("on purpose")

    return callback
