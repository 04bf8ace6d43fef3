"""Stand-ins for all that a minimum may depend on, so that each route is counted once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.references import Redirection, edge_of, edges_behind
from .._run import Task

# Gradients that are only looked at are this much smaller, so that `retain_grad` gains nothing.
_FAINT = 2.0**-50


def added(total: Tensor, part: Tensor) -> Tensor:
    """Either may be sparse, and torch adds a sparse tensor only to the right of a dense one."""
    return total + part if total.layout == torch.strided else part + total


class Parameters:
    """`inputs` are the parameters of `task`, followed by the tensors that it closes over.

    Each that is `wanted` gets a leaf: in `self.task`, or under `self.redirection`.
    """

    def __init__(self, task: Task, inputs: Sequence[Tensor], wanted: Sequence[bool]) -> None:
        pairs = list(zip(inputs, wanted, strict=True))
        leaves = [t.detach().requires_grad_(is_wanted) for t, is_wanted in pairs]
        own, rest = len(task.parameters()), iter(leaves)
        self.task = task.map_parameters(lambda _: next(rest))
        self.redirection = Redirection(dict(zip(map(id, inputs[own:]), rest, strict=True)))
        self._inputs = [t for t, is_wanted in pairs if is_wanted]
        self._leaves = [leaf for leaf in leaves if leaf.requires_grad]
        self._places = {edge_of(leaf): place for place, leaf in enumerate(self._leaves)}
        # A custom autograd function or TorchScript gets the original, whatever the redirection.
        closed_over = list(enumerate(self._inputs))[sum(wanted[:own]) :]
        self._originals = {edge_of(tensor): place for place, tensor in closed_over}

    def reached(self, output: Tensor) -> set[int]:
        """The places of the wanted inputs on which `output` depends."""
        places = self._places | self._originals
        return {places[edge] for edge in edges_behind(output, places) if edge in places}

    def gradients(self, total: Tensor) -> list[Tensor]:
        """Of a scalar, for each wanted input."""
        grads = [torch.zeros_like(leaf) for leaf in self._leaves]
        originals = self._originals
        direct = {e: originals[e] for e in edges_behind(total, originals) if e in originals}
        for edge, place in direct.items():
            if any(e in direct and e != edge for e in edges_behind(self._inputs[place])):
                raise RuntimeError(
                    "differentiable=True: a custom autograd function or TorchScript gets two "
                    "closed-over tensors, one of them computed from the other. Pass them in `args`."
                )
        if total.requires_grad:
            sources = self._leaves + [self._inputs[place] for place in direct.values()]
            parts = torch.autograd.grad(total, sources, retain_graph=True, allow_unused=True)
            for place, part in zip([*range(len(grads)), *direct.values()], parts, strict=True):
                if part is not None:
                    grads[place] = added(grads[place], part)
        return grads

    def at_their_leaves(self, grads: Sequence[Tensor]) -> list[Tensor]:
        """`grads` passed on to the user's own leaves, where routes may cancel, up to a factor."""
        pairs = zip(self._inputs, grads, strict=True)
        total = sum((t * (_FAINT * g).conj()).real.sum() for t, g in pairs)
        assert isinstance(total, Tensor)
        leaves = [node.variable for node, _ in edges_behind(total) if hasattr(node, "variable")]
        return list(torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True))
