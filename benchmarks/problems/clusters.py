"""Lennard-Jones clusters and Thomson's problem, solved within 1e-4 of the lowest known energy."""

from torch_cnmge import suite

CHARGES = (12, 32, 50, 100)


class Cluster(suite.Problem):
    """The tolerance is absolute, since a relative one would admit other low minima."""

    @property
    def target(self) -> float:
        return self.f_best + 1e-4


def lennard_jones(atoms: int, seed: int = 0) -> Cluster:
    return Cluster(**vars(suite.lennard_jones(atoms, seed)))


def thomson(charges: int, seed: int = 0) -> Cluster:
    return Cluster(**vars(suite.thomson(charges, seed)))


def problems() -> list[suite.Problem]:
    return [*map(lennard_jones, (13, 19, 26, 31, 38, 55)), *map(thomson, CHARGES)]
