"""New leaves in place of the parameters, so that each gets its partial derivative alone.

If `fun` uses both a and b = a², autograd will later pass the gradient of b on to a. The gradient
that is returned for a must therefore leave that route out.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.references import Redirection, edge_of, edges_behind
from .._run import Task

# A backward pass that is only a test is scaled by this, so that it adds nothing to the `.grad` of
# a tensor with `retain_grad`.
_FAINT = 2.0**-50


def added(total: Tensor, part: Tensor) -> Tensor:
    """Their sum. Either may be sparse, and torch adds a sparse tensor only on the right."""
    return total + part if total.layout == torch.strided else part + total


def with_stand_ins(
    task: Task, inputs: Sequence[Tensor], stand_ins: Sequence[Tensor]
) -> tuple[Task, Redirection]:
    """Replace `inputs`: the parameters of `task`, followed by the tensors that it closes over.

    The new task holds the stand-ins of the first kind. Under the redirection, torch functions are
    handed those of the second.
    """
    own, rest = len(task.parameters()), iter(stand_ins)
    task = task.map_parameters(lambda _: next(rest))
    return task, Redirection(dict(zip(map(id, inputs[own:]), rest, strict=True)))


class Parameters:
    """Gives each of the `inputs` that is `wanted` a new leaf, by `with_stand_ins`."""

    def __init__(self, task: Task, inputs: Sequence[Tensor], wanted: Sequence[bool]) -> None:
        pairs = list(zip(inputs, wanted, strict=True))
        leaves = [t.detach().requires_grad_(is_wanted) for t, is_wanted in pairs]
        self.task, self.redirection = with_stand_ins(task, inputs, leaves)
        self._inputs = [t for t, is_wanted in pairs if is_wanted]
        self._leaves = [leaf for leaf in leaves if leaf.requires_grad]
        self._places = {edge_of(leaf): place for place, leaf in enumerate(self._leaves)}
        # A custom autograd function or TorchScript gets the original, whatever the redirection.
        closed_over = list(enumerate(self._inputs))[sum(wanted[: len(task.parameters())]) :]
        self._originals = {edge_of(tensor): place for place, tensor in closed_over}

    def reached(self, output: Tensor) -> set[int]:
        """The places of the wanted inputs on which `output` depends."""
        places = self._places | self._originals
        return {places[edge] for edge in edges_behind(output, places) if edge in places}

    def gradients(self, total: Tensor) -> list[Tensor]:
        """The partial derivatives of the scalar `total`, one for each wanted input."""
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
        """`grads` passed on to the user's own leaves, where routes may cancel, times `_FAINT`."""
        pairs = zip(self._inputs, grads, strict=True)
        total = sum((t * (_FAINT * g).conj()).real.sum() for t, g in pairs)
        assert isinstance(total, Tensor)
        leaves = [node.variable for node, _ in edges_behind(total) if hasattr(node, "variable")]
        return list(torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True))
