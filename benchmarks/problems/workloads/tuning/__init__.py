"""The workloads on which the solver is tuned."""

from ..workload import Entry
from . import (
    atoms,
    circuits,
    clustering,
    dynamics,
    gaussian_process,
    networks,
    poses,
    pretrained,
    probabilistic,
)

ENTRIES = (
    Entry("spectral-mixture", "GPyTorch", gaussian_process.spectral_mixture, 0.31377, 0.002),
    Entry("hidden-markov", "Pyro", probabilistic.hidden_markov, 456.852, 0.1),
    Entry("variational-regression", "Pyro", probabilistic.variational_regression, 66.0, 0.3),
    Entry("predator-prey", "torchdiffeq", dynamics.predator_prey, 14.158, 0.05),
    Entry("epidemic", "torchdiffeq", dynamics.epidemic, 207.834, 0.1),
    Entry("pose-graph", "PyPose", poses.pose_graph, 0.1116, 0.015),
    Entry("copper-cluster", "ASE", atoms.copper_cluster, 10.6575, 0.005),
    Entry("spin-chain", "PennyLane", circuits.spin_chain, -6.1267, 0.005),
    Entry("wine-mixture", "torch.distributions", clustering.wine_mixture, 2435.344, 0.1),
    Entry("digit-centres", "torch", clustering.digit_centres, 2.0373, 0.005),
    Entry("relu-regression", "torch.nn", networks.relu_regression, 0.33076, 0.002),
    Entry("moved-digit", "torch.nn", networks.moved_digit, -11.5615, 0.05),
    Entry("soft-prompt", "Transformers", pretrained.soft_prompt, 0.0, 0.01),
    Entry("embedding-inversion", "Transformers", pretrained.embedding_inversion, 0.03255, 0.005),
)
