"""An audit of `success` and of `roots`, on generated problems with answers known by other means.

The judge works in float64 with stable formulas, and uses nothing of the search.

The *tolerance* on a value has two parts. One is eight times the most that the formula, in the
problem's dtype, strays from the known value within four roundings of the known answer. The other is
relative: 1e-9 in float64 and 1e-5 in float32, or 1e-6 and 1e-4 with kinks or constraints. A point
is *feasible* if it is inside the bounds, and each constraint holds to 1e-8 (1e-4 in float32) of the
size of its terms.

Solved
    `success` at a feasible point whose true value is the known one to the tolerance, or is that of
    a lower local minimum. For a system: each root was returned once, and nothing else.
False success
    `success` on a problem with no minimum, at an infeasible point, with a `fun` that is not the
    true value at `x`, or at a point from which the value falls by more than the tolerance without
    rising first. So the flat end of a slope is no minimum.
False unbounded
    The status `UNBOUNDED` on a problem that has a lowest value.
False errors
    A fit that is solved, with a standard error that is off by more than 2%, beyond what the
    tolerance on its value explains.
False root
    A returned point with a coordinate that is off by more than a relative sqrt(eps) from every
    root. All the roots of each system are known.
Missed
    A solvable problem that ended in any other way, such as at a higher local minimum, or with
    an idle variable moved. Also a cluster that can collapse, if its lowest proper minimum is not
    the first of `minima`.
Passed
    A problem with no answer that got no false success or false root. A mixture has no lowest
    value, but may succeed at a proper fit.
Crashed
    The call raised an exception.

The generator draws a problem again until its dtype can represent it: values and derivatives are
finite at the start and at the answer, and the answer is resolved above rounding.
"""
