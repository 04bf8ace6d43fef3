"""Moving over from SciPy in two steps: change the method, then write the function in torch."""

import numpy as np
import torch
from scipy import optimize

import torch_cnmge
from torch_cnmge.interop import scipy_method

# Fitting an oscillation. The misfit has a local minimum at many wrong frequencies.
times = np.linspace(0, 10, 100)
data = 2.0 * np.cos(7.0 * times + 0.2)
start = [1.0, 1.0, 1.0]  # Amplitude, phase and frequency.
bounds = [(0, 5), (-3, 3), (0, 20)]


def show(name, x, value):
    print(f"{name:<26}", *(f"{entry:7.4f}" for entry in x), f"  misfit {value:.4f}")


def misfit(x, times, data):
    return np.sum((x[0] * np.cos(x[2] * times + x[1]) - data) ** 2)


show("true", [2.0, 0.2, 7.0], 0.0)
result = optimize.minimize(misfit, start, args=(times, data), bounds=bounds)
show("SciPy's L-BFGS-B", result.x, result.fun)

# Step one: the same call with another method.
result = optimize.minimize(misfit, start, args=(times, data), bounds=bounds, method=scipy_method)
show("method=scipy_method", result.x, result.fun)


# Step two: in torch, gradients are exact and each call evaluates many points.
def torch_misfit(x, times, data):
    return torch.sum((x[0] * torch.cos(x[2] * times + x[1]) - data) ** 2)


args = (torch.from_numpy(times), torch.from_numpy(data))
x0 = torch.tensor(start, dtype=torch.float64)  # The search runs in the dtype of x0.
result = torch_cnmge.minimize(torch_misfit, x0, args=args, bounds=bounds)
show("torch_cnmge.minimize", result.x, result.fun)
