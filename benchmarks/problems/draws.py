"""Random numbers for the data of problems."""

import torch
from torch import Tensor


class Draws:
    """Seeded float64 numbers that leave the global generator alone."""

    def __init__(self, seed: int):
        self._keywords = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, **self._keywords)

    def uniform(self, lower, upper, *shape: int) -> Tensor:
        return lower + (upper - lower) * torch.rand(shape, **self._keywords)
