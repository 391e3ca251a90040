"""Weighted draws of a t copula's scale, s = √(χ² / df), around any centre.

They are the cubes of normals, by which Marsaglia and Tsang (2000) approach a gamma variable.
"""

import math

from jaxpoly._boxes.interval import LOG_ZERO
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.student import log_scale_density, stirling


def power(df: Scalar) -> Scalar:
    """The draws' density is at least a constant times s^(df - 1) exp(-power · s / centre)."""
    return df - 1 / 3


def proposed(df: Scalar, centre: Scalar, z: Reals) -> tuple[Reals, Reals]:
    """The scale for each normal z, and the log of its true density over the one it is drawn by."""
    xp = namespace(df, centre, z)
    # s = centre · (1 + spread · z)³
    spread = stop_gradient(1 / xp.sqrt(9 * power(df)))
    is_positive = spread * z > -1
    log_root = xp.log1p(xp.where(is_positive, spread * z, 0))
    log_scale = xp.log(centre) + 3 * log_root

    # Both are densities of log s.
    log_true = log_scale_density(df, -log_scale) + xp.log(df / math.pi) / 2 - stirling(df / 2)
    log_proposed = normal.log_density(z) + log_root - xp.log(3 * spread)
    return xp.exp(log_scale), xp.where(is_positive, log_true - log_proposed, LOG_ZERO)
