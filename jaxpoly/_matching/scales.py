"""A quadrature rule over the random scale √(ν / χ²) that the variables of a t copula share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._numerics.arrays import AnyArray, Scalar
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stop_gradient
from jaxpoly._numerics.student import log_scale_density

GROUP_SIZE = 8  # scales that are worked on together
GROUP_COUNT = 18  # enough for one degree of freedom

_NODES_BELOW_ZERO = 9.0  # small scales die out fast, so most of the nodes are above
_LONGEST_STEP = 0.28  # in the logarithm of the scale
_STEP_IN_SCORE = 0.7  # the same, measured in standard deviations, or in the scale's normal score


class Scales(NamedTuple):
    """A trapezoid rule over the logarithm of the scale. Its weights sum to 1."""

    logs: Float[AnyArray, "... group"]
    log_weights: Float[AnyArray, "... group"]

    def as_columns(self) -> "Scales":
        """One group's scales, each in a row of its own, to broadcast with a row of points."""
        return Scales(self.logs[:, None], self.log_weights[:, None])


@compiled_if_traced
def scale_rule(df: Scalar) -> Scales:
    """The rule for these degrees of freedom, in groups of rising scales."""
    xp = namespace(df)
    fixed_df = stop_gradient(df)  # the nodes stay still, and only their weights have a derivative
    index = np.arange(GROUP_SIZE * GROUP_COUNT) - _NODES_BELOW_ZERO

    # The step is below the longest, and also below a share of the log scale's deviation.
    precision = 2 * fixed_df  # about 1 / variance
    step = (1 / _LONGEST_STEP**2 + precision / _STEP_IN_SCORE**2) ** -0.5

    # Beyond a chance of about 1e-8 only smooth tails count, and steps that are even in the normal
    # score will do. There the log scale is about score² / 2ν, so the nodes bend into a parabola.
    tail_start = 15 / fixed_df + 0.5
    into_tail = index - tail_start / step
    softplus = xp.logaddexp(into_tail, 0)
    sigmoid = xp.exp(into_tail - softplus)  # its derivative
    curvature = _STEP_IN_SCORE**2 / fixed_df
    logs = step * index + curvature / 2 * softplus**2
    spacing = step + curvature * softplus * sigmoid  # the derivative of `logs` in the index

    log_weights = xp.log(spacing) + log_scale_density(df, logs)
    log_weights = log_weights - xp.log(xp.exp(log_weights).sum())
    shape = (GROUP_COUNT, GROUP_SIZE)
    return Scales(logs.reshape(shape), log_weights.reshape(shape))
