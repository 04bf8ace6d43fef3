"""CUTEst's METHANB8LS: the steady state of a distillation column, as least squares.

The column has 8 stages and 2 components. The variables are a temperature and two liquid
fractions for each stage, then the 7 vapour flows between stages.
"""

import numpy as np
from torch import Tensor, exp

from ._definition import SEARCH_GLOBAL, Definition
from ._terms import sum_sq, table

_START = table("""
    107.47 0.09203 0.908   102.4 0.1819 0.8181   97.44 0.284 0.716     96.3 0.3051 0.6949
    93.99 0.3566 0.6434    89.72 0.468 0.532     83.71 0.6579 0.3421   78.31 0.8763 0.1237
    886.37 910.01 922.52 926.46 935.56 952.83 975.73
""")
_BOTTOMS, _DISTILLATE = 693.37, 442.13
_FEED, _FEED_STAGE, _FEED_TEMPERATURE = np.array([451.25, 684.25]), 2, 89
_REBOILER_HEAT = 8386200

# One row for each coefficient, one column for each component.
_ANTOINE = np.array([[18.5751, 18.3443], [3632.649, 3841.2203], [239.2, 228]])
_LIQUID_HEAT = np.array([[0, 0], [15.97, 18.1], [0.0422, 0]])
_VAPOUR_HEAT = np.array([[9566.67, 10834.67], [-1.59, 8.74], [0.0422, 0]])


def _column_data(_: int) -> list[np.ndarray]:
    pressure = 1210.0 - 10 * np.arange(8)[:, None]
    extra_liquid = np.where(np.arange(7) < _FEED_STAGE, _BOTTOMS, -_DISTILLATE)[:, None]
    feed, heat = np.zeros((7, 2)), np.zeros(7)
    feed[_FEED_STAGE] = _FEED
    heat[0] = _REBOILER_HEAT
    heat[_FEED_STAGE] = _FEED_TEMPERATURE ** np.arange(3) @ _LIQUID_HEAT @ _FEED
    return [_ANTOINE, _LIQUID_HEAT, _VAPOUR_HEAT, pressure, extra_liquid, feed, heat]


def _enthalpy(temperature: Tensor, coefficients: Tensor) -> Tensor:
    constant, linear, quadratic = coefficients.unbind()
    return constant + temperature * (linear + temperature * quadratic)


def _outflow(vapour_flow: Tensor, liquid_flow: Tensor, vapour: Tensor, liquid: Tensor) -> Tensor:
    """Return what leaves stages 0..6, (..., 7, 2), of a quantity carried by the two phases."""
    upward = vapour_flow * vapour[..., :-1, :] - liquid_flow * liquid[..., 1:, :]
    return upward.diff(dim=-2, prepend=-_BOTTOMS * liquid[..., :1, :])


@Definition(143, 31, x0=_START, source=SEARCH_GLOBAL, constants=_column_data)
def methanb8(
    x: Tensor,
    antoine: Tensor,
    liquid_heat: Tensor,
    vapour_heat: Tensor,
    pressure: Tensor,
    extra_liquid: Tensor,
    feed: Tensor,
    heat: Tensor,
) -> Tensor:
    stages = x[..., :24].reshape(*x.shape[:-1], 8, 3)
    temperature, liquid = stages.split([1, 2], -1)  # (..., 8, 1), (..., 8, 2)
    a, b, c = antoine.unbind()
    vapour = liquid * exp(a - b / (temperature + c)) / pressure
    vapour_flow = x[..., 24:, None]  # (..., 7, 1)
    liquid_flow = vapour_flow + extra_liquid
    mass = _outflow(vapour_flow, liquid_flow, vapour, liquid) - feed
    energy = _outflow(
        vapour_flow,
        liquid_flow,
        vapour * _enthalpy(temperature, vapour_heat),
        liquid * _enthalpy(temperature, liquid_heat),
    )
    balances = 1e-4 * sum_sq(mass).sum(-1) + 1e-10 * sum_sq(energy.sum(-1) - heat)
    return balances + sum_sq(vapour[..., 6, :] - liquid[..., 7, :]) + sum_sq(vapour.sum(-1) - 1)
