"""One gradient of 38 Lennard-Jones atoms among 512: machine code from torch, beside C.

This study needs a C compiler, `cc`, and uses private parts of the package.
"""

import math
import timeit
from unittest import mock

import numpy as np
import torch

from benchmarks.peers.cluster_in_c import by_hand
from benchmarks.problems.long_runs import PROBLEMS
from benchmarks.runner import Options, Row, Run, Study, print_table
from torch_cnmge._backends.native import jit
from torch_cnmge._backends.native.function import NativeFunction
from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.recording import record

POINTS = 512
C_FLAGS = {"c": [], "c-fast-math": ["-ffast-math"]}


def from_torch(x: np.ndarray):
    energy, points = PROBLEMS["cluster of 38"].make(torch), torch.from_numpy(x)

    def call(point):
        value = energy(point)
        return value.detach(), *torch.autograd.grad(value, point)

    graph = record(call, [points[0].clone().requires_grad_()], Authorship(energy)).graph
    native = NativeFunction(graph, math.inf)
    return lambda: native([points])[0][1].numpy()


def measure(run: Run) -> dict:
    x = PROBLEMS["cluster of 38"].start(np.random.default_rng(0), POINTS)
    flags = ["-O3", f"-march={'haswell' if run.avx2 else 'native'}"]
    target = jit.host()._replace(processor="haswell", features="") if run.avx2 else jit.host()
    with mock.patch.object(jit, "host", lambda: target):
        gradients = (
            by_hand(x, flags + C_FLAGS[run.solver]) if run.solver in C_FLAGS else from_torch(x)
        )
        wanted = by_hand(x, flags)()
        assert (abs(gradients() - wanted).max(1) <= 1e-10 * abs(wanted).max(1)).all()
        return {"seconds": min(timeit.repeat(gradients, number=10, repeat=30)) / 10 / POINTS}


def report(rows: list[Row], options: Options) -> None:
    table = [(row.solver, 1e6 * row.seconds, row.seconds / rows[0].seconds) for row in rows]
    print_table(("Code", "µs a gradient", "Time ratio"), table)


STUDY = Study(
    measure,
    report,
    solvers=("cnmge", *C_FLAGS),
    settings={"--avx2": {"action": "store_true", "help": "use nothing newer than AVX2"}},
)
