"""Seeded random programs, whose machine code and replay are compared with plain calls.

The tests take a few hundred. For a long run: PYTHONPATH=tests python -m engine.programs 0 100000
"""

import random
import sys

import torch
from engine.against_torch import compare, compiled, ordinary_lanes, replayed, with_backward
from torch.nn import functional as F

# Short axes are unrolled, and sums above 128 go in blocks.
SIZES = (1, 2, 3, 3, 4, 5, 8, 17, 20, 33, 131)
MOST_ENTRIES = 1500


def noise(rng, like, shape=None):
    generator = torch.Generator().manual_seed(rng.getrandbits(32))
    return torch.randn(like.shape if shape is None else shape, generator=generator).to(like.dtype)


def places(rng, size, shape):
    generator = torch.Generator().manual_seed(rng.getrandbits(32))
    return torch.randint(size, shape, generator=generator)


def matched(rng, a, b):
    """`b` in a shape that broadcasts with `a`."""
    if b.ndim <= a.ndim and all(
        n in (1, m) for n, m in zip(b.shape[::-1], a.shape[::-1], strict=False)
    ):
        return b
    shape = [rng.choice((1, size, size)) for size in a.shape]
    return b.flatten()[places(rng, b.numel(), shape)]


def pointwise(rng, a, b, axis):
    b, k = matched(rng, a, b), rng.uniform(-2, 2)
    return rng.choice(
        [
            *(lambda: a + b, lambda: a - b * k, lambda: a * b, lambda: a / (b * b + 1)),
            *(a.sin, a.cos, a.tanh, a.sigmoid, a.erf, a.atan, a.neg, lambda: a * a),
            *(lambda: (a * a + 1).log(), lambda: (a * a + 1) ** k, lambda: (-a * a).exp()),
            # The noise keeps kinks away from values that are equal but for their rounding.
            lambda: (a + noise(rng, a)).abs(),
            lambda: torch.where(a > noise(rng, a), a, b * k),
            lambda: a.maximum(b + noise(rng, a)),
        ]
    )()


def view(rng, a, b, axis):
    size = a.shape[axis]
    start = rng.randrange(size)
    return rng.choice(
        [
            *(a.flatten, lambda: a.transpose(0, axis), lambda: a.flip(axis)),
            *(
                lambda: a.select(axis, start),
                lambda: a.unsqueeze(axis),
                lambda: a.roll(start, axis),
            ),
            lambda: a.narrow(axis, start, rng.randint(1, size - start)),
            lambda: a[..., :: rng.randint(1, 3)],
            lambda: a.reshape(a.shape[::-1]),
            lambda: a.unsqueeze(axis).expand(*a.shape[:axis], rng.choice(SIZES), *a.shape[axis:]),
            lambda: a.unfold(axis, min(size, rng.randint(1, 3)), rng.randint(1, 2)),
            lambda: a.diagonal(0, 0, -1) if a.ndim > 1 else a.diag_embed(),
            lambda: torch.cat([a, matched(rng, a, b).expand_as(a)], axis),
            lambda: F.pad(a, (rng.randint(0, 2), 1)),
        ]
    )()


def reduction(rng, a, b, axis):
    keep = rng.random() < 0.5
    return rng.choice(
        [
            *(a.mean, lambda: a.mean(axis, keep), lambda: a - a.mean(axis, True)),
            *(lambda: a.softmax(axis), lambda: a.logsumexp(axis, keep)),
            lambda: a.cumsum(axis) / a.shape[axis],
            lambda: (a * matched(rng, a, b)).sum(axis, keep) / a.shape[axis],
            lambda: (a + noise(rng, a)).max(axis, keep).values,
            lambda: (a + noise(rng, a)).sort(axis).values if a.shape[axis] < 40 else a,
            lambda: a @ noise(rng, a, (a.shape[-1], rng.choice(SIZES))) / a.shape[-1],
            lambda: a @ a.mT / a.shape[-1] if a.ndim > 1 else a.outer(a),
        ]
    )()


def indexing(rng, a, b, axis):
    size, count = a.shape[axis], rng.choice(SIZES)
    picks, table = places(rng, size, (count,)), places(rng, size, a.shape)
    varying = (a.detach() + noise(rng, a)).argmax(axis, True)
    return rng.choice(
        [
            *(lambda: a.index_select(axis, picks), lambda: a.gather(axis, table)),
            lambda: a[(slice(None),) * axis + (picks - size,)],
            lambda: a.index_add(axis, picks, a.index_select(axis, picks.flip(0)), alpha=1 / count),
            lambda: a.scatter_add(axis, table, a.sin()),
            lambda: a.gather(axis, varying),
            lambda: a.scatter(axis, varying, a.narrow(axis, 0, 1).cos()),
        ]
    )()


def write(rng, a, b, axis):
    result = a.clone()
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(a.shape[axis])
        part = result.narrow(axis, start, rng.randint(1, a.shape[axis] - start))
        rng.choice([part.copy_, part.add_, part.sub_])(matched(rng, part, b))
    return result


def program(seed):
    """A function, and the shapes of its inputs."""
    outer = random.Random(seed)
    shapes = [[outer.choice(SIZES[:-1]) for _ in range(outer.randint(1, 2))] for _ in range(2)]

    def fun(*inputs):
        rng, values = random.Random(-seed - 1), list(inputs)
        for _ in range(rng.randint(2, 10)):
            a, b = rng.choice(values[-2:]), rng.choice(values)
            a = a if a.ndim else a.unsqueeze(0)
            step = rng.choice([pointwise] * 4 + [view, view, reduction, reduction, indexing, write])
            result = step(rng, a, b, rng.randrange(a.ndim))
            values += [result] if result.numel() <= MOST_ENTRIES and result.ndim <= 5 else []
        return values[-1], rng.choice(values).sum()

    return fun, shapes


def check(seed):
    fun, shapes = program(seed)
    dtype, tolerance = (torch.float32, 2e-3) if seed % 4 == 0 else (torch.float64, 1e-10)
    call, lanes = with_backward(fun), ordinary_lanes(shapes, dtype, 10, seed)
    recording, native = compiled(call, [t[0] for t in lanes])
    assert not native.program.pauses
    # The last lane is in the second set of eight.
    for back_end in filter(None, (native, replayed(recording))):
        assert compare(call, recording, back_end, lanes, tolerance, rows=(1, 9)) == len(lanes[0])


if __name__ == "__main__":
    torch.set_num_threads(1)
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            check(number)
        except Exception as error:
            print(
                f"Program {number} failed: {type(error).__name__} {str(error)[-200:]!r}", flush=True
            )
        if number % 1000 == 999:
            print(f"Programs up to {number} have run.", flush=True)
