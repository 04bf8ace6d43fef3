"""ASE: the shape of a copper cluster, by effective medium theory."""

import numpy as np
import torch

from ..methods import starts
from ..workload import Workload

COUNT = 15


def copper_cluster() -> Workload:
    from ase import Atoms, units
    from ase.calculators.emt import EMT
    from ase.optimize import BFGS
    from ase.optimize.basin import BasinHopping

    cluster = Atoms(f"Cu{COUNT}", calculator=EMT())

    def energy(positions):
        cluster.set_positions(np.asarray(positions))
        return cluster.get_potential_energy(), -cluster.get_forces()

    def initialiser():
        """Uniform in a cube of 7 Å, with no two atoms closer than 2 Å."""
        placed = np.empty((0, 3))
        while len(placed) < COUNT:
            atom = 7 * torch.rand(3, dtype=torch.float64).numpy() - 3.5
            if (np.linalg.norm(placed - atom, axis=1) > 2).all():
                placed = np.vstack([placed, atom])
        return placed

    def watched(positions, report):
        class Reporting(EMT):
            def calculate(self, *args, **keywords):
                super().calculate(*args, **keywords)
                report(self.results["energy"], self.atoms.positions)

        return Atoms(f"Cu{COUNT}", positions, calculator=Reporting())

    def bfgs(report):
        for start in starts(x0, initialiser):
            BFGS(watched(start, report), logfile=None).run(fmax=0.01, steps=300)

    def basin_hopping(report):
        files = {"logfile": None, "optimizer_logfile": None, "trajectory": None}
        for start in starts(x0, initialiser):
            BasinHopping(
                watched(start, report),
                temperature=1000 * units.kB,
                optimizer=BFGS,
                fmax=0.02,
                dr=0.9,
                local_minima_trajectory=None,
                **files,
            ).run(50)

    x0 = initialiser()
    usual = {"bfgs": bfgs, "basin-hopping": basin_hopping}
    return Workload(energy, x0, initialiser, {"jac": True}, usual)
