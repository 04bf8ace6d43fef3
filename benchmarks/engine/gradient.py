"""One gradient of 38 Lennard-Jones atoms: machine code from torch, beside hand-written C.

python -m benchmarks.engine.gradient

It needs a C compiler, `cc`.
"""

import argparse
import ctypes
import math
import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np
import torch

from benchmarks.long_runs import PROBLEMS
from benchmarks.tables import print_table
from torch_cnmge._backends.native import jit
from torch_cnmge._backends.native.function import NativeFunction
from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.recording import record

ATOMS, POINTS = 38, 512
# The coordinates are split by axis, and the inner loop has no dependence but sums, so that the
# compiler can use vectors along the atoms.
SOURCE = """
void gradients(int points, const double *all, double *values, double *slopes) {
    for (int p = 0; p < points; p++, all += 3 * ATOMS, slopes += 3 * ATOMS) {
        double x[ATOMS], y[ATOMS], z[ATOMS], gx[ATOMS] = {0}, gy[ATOMS] = {0}, gz[ATOMS] = {0};
        double energy = 0;
        for (int i = 0; i < ATOMS; i++)
            x[i] = all[3 * i], y[i] = all[3 * i + 1], z[i] = all[3 * i + 2];
        for (int i = 1; i < ATOMS; i++) {
            double sx = 0, sy = 0, sz = 0;
            for (int j = 0; j < i; j++) {
                double dx = x[i] - x[j], dy = y[i] - y[j], dz = z[i] - z[j];
                double second = 1 / (dx * dx + dy * dy + dz * dz), sixth = second * second * second;
                double pull = (24 - 48 * sixth) * sixth * second;
                energy += sixth * (sixth - 1);
                sx += pull * dx, sy += pull * dy, sz += pull * dz;
                gx[j] -= pull * dx, gy[j] -= pull * dy, gz[j] -= pull * dz;
            }
            gx[i] += sx, gy[i] += sy, gz[i] += sz;
        }
        values[p] = 4 * energy;
        for (int i = 0; i < ATOMS; i++)
            slopes[3 * i] = gx[i], slopes[3 * i + 1] = gy[i], slopes[3 * i + 2] = gz[i];
    }
}
"""


def by_hand(x: np.ndarray, flags: list[str]):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cluster.so"
        command = ["cc", *flags, f"-DATOMS={ATOMS}", "-fPIC", "-c", "-xc", "-", "-o", f"{path}.o"]
        subprocess.run(command, input=SOURCE, text=True, check=True)
        # Linked apart, or -ffast-math would change how this whole process rounds.
        subprocess.run(["cc", "-shared", f"{path}.o", "-o", path], check=True)
        gradients = ctypes.CDLL(str(path)).gradients
    values, slopes = np.empty(len(x)), np.empty_like(x)
    arrays = [array.ctypes.data_as(ctypes.c_void_p) for array in (x, values, slopes)]
    return lambda: (gradients(len(x), *arrays), slopes)[1]


def from_torch(x: np.ndarray):
    energy, points = PROBLEMS["cluster of 38"].make(torch), torch.from_numpy(x)

    def call(point):
        value = energy(point)
        return value.detach(), *torch.autograd.grad(value, point)

    graph = record(call, [points[0].clone().requires_grad_()], Authorship(energy)).graph
    native = NativeFunction(graph, math.inf)
    return lambda: native([points])[0][1].numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--avx2", action="store_true", help="use nothing newer than AVX2")
    options = parser.parse_args()
    if options.avx2:
        target = jit.host()._replace(processor="haswell", features="")
        jit.host = lambda: target
    x = PROBLEMS["cluster of 38"].start(np.random.default_rng(0), POINTS)
    flags = ["-O3", f"-march={'haswell' if options.avx2 else 'native'}"]
    ways = {
        "C, -O3": by_hand(x, flags),
        "C, -O3 -ffast-math": by_hand(x, [*flags, "-ffast-math"]),
        "torch_cnmge": from_torch(x),
    }
    wanted, times = ways["C, -O3"]().copy(), {}
    for name, way in ways.items():
        assert (abs(way() - wanted).max(1) <= 1e-10 * abs(wanted).max(1)).all(), name
        times[name] = 1e6 * min(timeit.repeat(way, number=10, repeat=30)) / 10 / POINTS
    quickest = min(time for name, time in times.items() if name.startswith("C"))
    rows = [[name, time, time / quickest] for name, time in times.items()]
    print_table(("Code", "µs a gradient", "Times the quicker C"), rows)


if __name__ == "__main__":
    main()
