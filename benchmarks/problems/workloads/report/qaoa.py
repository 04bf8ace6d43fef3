"""PennyLane: two layers of QAOA for the largest cut of Krackhardt's kite network."""

import math

import torch

from ..methods import adam_and_lbfgs
from ..workload import Entry, Workload

LAYERS = 2


def build() -> Workload:
    import networkx
    import pennylane as qml

    graph = networkx.krackhardt_kite_graph()
    cost, mixer = qml.qaoa.maxcut(graph)

    @qml.qnode(qml.device("default.qubit", wires=len(graph)), interface="torch")
    def minus_cut(angles):
        for wire in graph:
            qml.Hadamard(wire)
        for gamma, beta in angles:
            qml.qaoa.cost_layer(gamma, cost)
            qml.qaoa.mixer_layer(beta, mixer)
        return qml.expval(cost)

    def initialiser():
        return math.pi * torch.rand(LAYERS, 2, dtype=torch.float64)

    x0 = initialiser()
    usual = adam_and_lbfgs(minus_cut, x0, initialiser, rate=0.1, steps=60)
    return Workload(minus_cut, x0, initialiser, usual=usual)


ENTRY = Entry("qaoa", "PennyLane", build, best_known=-11.7817, tolerance=0.005)
