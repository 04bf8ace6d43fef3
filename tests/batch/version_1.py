"""The call behind fixtures/version_1.pt, a run that was stopped after its second generation.

Once version 1 is released the file must never be written again. Until then:
PYTHONPATH=tests python -m batch.version_1
"""

from pathlib import Path

import torch

import torch_cnmge

PATH = Path(__file__).parent / "fixtures" / "version_1.pt"
# The first problem meets its target at once; the second is still running.
TARGET = torch.tensor([1e3, -1e3], dtype=torch.float64)
CENTRES = torch.tensor([[0.5, -0.25], [-1.0, 0.75]], dtype=torch.float64)


def styblinski_tang(x, centre):
    z = x - centre
    return (z**4 - 16 * z**2 + 5 * z).sum() / 2


def solve(path, **keywords):
    x0 = torch.full((2, 2), 3.0, dtype=torch.float64)
    keywords = {"args": (CENTRES,), "bounds": (-5, 5), "target": TARGET, "patience": 3, **keywords}
    return torch_cnmge.minimize_batch(styblinski_tang, x0, checkpoint=path, **keywords)


if __name__ == "__main__":
    PATH.unlink(missing_ok=True)
    solve(PATH, callback=lambda result: result.nit == 2)
