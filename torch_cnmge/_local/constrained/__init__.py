"""Descent under constraints: SQP for small problems, and an augmented Lagrangian for the rest.

The rest of the package enters through `seam.py`. These terms are used throughout:

entry       One of the m numbers c_i(x) that the constraints return, with a lower and upper limit.
excess      How far an entry lies outside its limits.
span        The unit of a variable: its reach, but at most the width of the box.
scale       The unit of an entry: how much it changes when x moves by a span.
multiplier  The λ of the Lagrangian f + λ·c. It is positive at an upper limit.
rank        The number by which points are compared: f if feasible, and otherwise a huge number.
"""
