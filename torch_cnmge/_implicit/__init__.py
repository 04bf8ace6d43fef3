"""Gradients through the answer, for `differentiable=True`.

`backward.py` joins a result to its *parameters*: the tensors in `args`, `bounds` and `constraints`,
and those that `closures.py` finds. `sensitivity.py` computes their gradients, from the limits in
`active.py` and the Hessian in `lagrangian.py`.
"""
