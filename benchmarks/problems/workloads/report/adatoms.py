"""ASE: where two copper and two gold atoms settle on a fixed Pt(110) surface, by EMT."""

import numpy as np
import torch

from ..methods import starts
from ..workload import Entry, Workload

ADATOMS = "Cu2Au2"


def build() -> Workload:
    from ase import Atoms
    from ase.build import fcc110
    from ase.calculators.emt import EMT
    from ase.constraints import FixAtoms
    from ase.optimize import BFGS, BFGSLineSearch

    slab = fcc110("Pt", size=(2, 5, 2), vacuum=8.0)
    fixed, top = len(slab), slab.positions[:, 2].max()
    atoms = slab + Atoms(ADATOMS)
    atoms.set_constraint(FixAtoms(range(fixed)))
    atoms.calc = EMT()

    def energy(positions):
        atoms.positions[fixed:] = np.asarray(positions)
        return atoms.get_potential_energy(), -atoms.get_forces()[fixed:]

    def initialiser():
        # Anywhere over the surface, and no two adatoms within 2 Å.
        trial = atoms.copy()
        while True:
            places = torch.rand(len(atoms) - fixed, 3, dtype=torch.float64).numpy() @ slab.cell
            places[:, 2] = top + 2.0
            trial.positions[fixed:] = places
            distances = trial[fixed:].get_all_distances(mic=True)
            if distances[np.triu_indices(len(places), 1)].min() > 2.0:
                return places

    x0 = initialiser()

    def relaxations(optimiser):
        def method(report):
            def observe():
                report(atoms.get_potential_energy(), atoms.positions[fixed:].copy())

            for start in starts(x0, initialiser):
                atoms.positions[fixed:] = start
                relaxation = optimiser(atoms, logfile=None)
                relaxation.attach(observe)
                relaxation.run(fmax=0.05, steps=100)

        return method

    usual = {"ase-bfgs": relaxations(BFGS), "ase-quasi-newton": relaxations(BFGSLineSearch)}
    return Workload(energy, x0, initialiser, {"jac": True}, usual)


ENTRY = Entry("adatoms", "ASE", build, best_known=14.2238, tolerance=0.005)
