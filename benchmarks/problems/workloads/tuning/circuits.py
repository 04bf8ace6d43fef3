"""PennyLane: a variational ground state of four spins on a Heisenberg chain."""

import math

import torch

from ..methods import adam_and_lbfgs
from ..workload import Workload


def spin_chain() -> Workload:
    import pennylane as qml

    wires = range(4)
    terms = [axis(i) @ axis(i + 1) for i in wires[:-1] for axis in (qml.X, qml.Y, qml.Z)]
    hamiltonian = qml.Hamiltonian([1.0] * len(terms), terms)

    @qml.qnode(qml.device("default.qubit", wires=wires), interface="torch")
    def energy(angles):
        qml.StronglyEntanglingLayers(angles, wires=wires)
        return qml.expval(hamiltonian)

    def initialiser():
        shape = qml.StronglyEntanglingLayers.shape(n_layers=2, n_wires=len(wires))
        return 2 * math.pi * torch.rand(shape, dtype=torch.float64)

    x0 = initialiser()
    usual = adam_and_lbfgs(energy, x0, initialiser, rate=0.2, steps=120)
    return Workload(energy, x0, initialiser, usual=usual)
