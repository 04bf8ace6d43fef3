"""The gradient of a Lennard-Jones cluster, written in C. It needs a C compiler, `cc`."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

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
    """A function that returns the gradients at the points `x` (points, 3 atoms)."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cluster.so"
        command = [
            "cc",
            *flags,
            f"-DATOMS={x.shape[1] // 3}",
            "-fPIC",
            "-c",
            "-xc",
            "-",
            "-o",
            f"{path}.o",
        ]
        subprocess.run(command, input=SOURCE, text=True, check=True)
        # Linked apart, or -ffast-math would change how this whole process rounds.
        subprocess.run(["cc", "-shared", f"{path}.o", "-o", path], check=True)
        gradients = ctypes.CDLL(str(path)).gradients
    values, slopes = np.empty(len(x)), np.empty_like(x)
    arrays = [array.ctypes.data_as(ctypes.c_void_p) for array in (x, values, slopes)]
    return lambda: (gradients(len(x), *arrays), slopes)[1]
