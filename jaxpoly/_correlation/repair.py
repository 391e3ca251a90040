"""The closest vector that exists: closest in the correlation of X, which is what the user sees.

The descent starts from the nearest valid R_Z and moves a factor V with unit rows, so that
R_Z = V Vᵀ stays a correlation matrix throughout.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._correlation import matching, series
from jaxpoly._correlation.factor import factorise
from jaxpoly._correlation.nearest import nearest
from jaxpoly._correlation.variables import Names, Variables, formula
from jaxpoly._errors import warn
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.minimise import minimise
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import Numbers, as_result, is_traced, setup

Matrix = Float[Array, "d d"]

_ROUNDS = 5
_NO_GRADIENT = (
    "The target correlation had to be repaired, and a repair cannot be differentiated. "
    'Use a target that can be met, or give R_Z itself with kind="normal".'
)


def repaired(
    variables: Variables,
    names: Names,
    target: Numbers,
    normal: Numbers,
    met: Numbers,
    *,
    throw: bool,
) -> tuple[Numbers, Numbers]:
    """A valid R_Z and the correlation that it gives, from the pair-by-pair solution `normal`."""
    if is_traced(normal):
        return _repaired_traced(variables, names, target, normal, met, throw)
    valid = factorise(normal).valid
    if (valid and met.all()) or not np.isfinite(normal).all():
        return normal, target
    # If the pairs' own closest values fit together, nothing can be closer.
    normal = normal if valid else _closest(variables, names, target, nearest(normal))
    corr = matching.implied(variables, names, normal)
    _announce(names, target, corr, True)
    return normal, corr


def _announce(names: Names, target: np.ndarray, corr: np.ndarray, changed: Any) -> None:
    if not changed:
        return
    change = abs(np.asarray(corr) - target)
    row, column = sorted(divmod(int(change.argmax()), len(names)))
    warn(
        "The target correlation cannot be met, so the closest vector that exists is used. The "
        f"largest change is {change[row, column]:.6f}, for {names[row]!r} and {names[column]!r}: "
        f"from {target[row, column]:.6g} to {corr[row, column]:.6f}. See `corr` and `report()`."
    )


def _closest(
    variables: Variables, names: Names, target: np.ndarray, start: np.ndarray
) -> np.ndarray:
    if variables.kind == "normal":
        return start
    kind, hermite = variables.kind, variables.hermite
    if hermite is not None and (hermite[32:] ** 2).sum(axis=0).max() < 1e-8:
        hermite = hermite[:32]
    true = functools.partial(matching.implied, variables, names)
    normal, best, least = start, start, np.inf
    for _ in range(_ROUNDS + 1):
        corr = true(normal)
        if (distance := np.linalg.norm(corr - target)) < least:
            best, least = normal, distance
        # Steps and ties can make the smooth model inexact: give it the true value and slope here.
        inward = -1e-4 * np.where(normal < 0, -1, 1) * (1 - np.eye(len(normal)))
        gap = corr - setup(_model)(hermite, normal, kind=kind)
        if normal is not start and abs(gap).max() < 1e-5:
            break
        tilt = true(normal + inward) - setup(_model)(hermite, normal + inward, kind=kind) - gap
        tilt = np.where(abs(normal) < 0.999, tilt / (inward + np.eye(len(normal))), 0)
        normal = setup(_descend)(hermite, target - gap + tilt * normal, tilt, normal, kind=kind)
    return best


@jax.jit(static_argnames="kind")
def _model(hermite: Array | None, normal: Matrix, *, kind: str) -> Matrix:
    rho = jnp.where(jnp.eye(len(normal), dtype=bool), 0, normal)
    if hermite is None or kind == "kendall":
        return formula(kind, rho * (1 - 8 * jnp.finfo(rho.dtype).eps)) + jnp.eye(len(rho))
    return series.value(hermite, hermite, rho) + jnp.eye(len(rho))


@jax.jit(static_argnames="kind")
def _descend(
    hermite: Array | None, target: Matrix, tilt: Matrix, start: Matrix, *, kind: str
) -> Matrix:
    def normal_of(factor: Matrix) -> Matrix:
        rows = factor / jnp.linalg.norm(factor, axis=1, keepdims=True)
        product = dot(rows, rows.T)
        product = jnp.clip((product + product.T) / 2, -1, 1)
        return jnp.where(jnp.eye(len(factor), dtype=bool), 1, product)

    def loss(factor: Matrix) -> Array:
        normal = normal_of(factor)
        return jnp.sum((_model(hermite, normal, kind=kind) + tilt * normal - target) ** 2)

    values, vectors = jnp.linalg.eigh(start)
    # The descent cannot raise the factor's rank, so it starts with a little of every direction.
    factor = vectors * jnp.sqrt(jnp.maximum(values, 1e-3))
    steps = 2000 if len(start) <= 50 else 300
    return normal_of(minimise(loss, factor, jnp.finfo(start.dtype).eps ** 0.55, steps).point)


def _repaired_traced(
    variables: Variables, names: Names, target: Numbers, normal: Array, met: Array, throw: bool
) -> tuple[Array, Array]:
    hermite = None if variables.hermite is None else as_result(variables.hermite)
    frozen = jax.lax.stop_gradient((hermite, as_result(target), normal))
    valid = factorise(frozen[2]).valid
    mended = _mend(*frozen, valid, kind=variables.kind)
    changed = ~(valid & jnp.all(met))
    result = refuse_gradient(
        jnp.where(valid, normal, mended), normal, changed, _NO_GRADIENT, throw=throw
    )
    corr = jnp.where(changed, matching.implied(variables, names, result, throw=throw), target)
    if throw:
        jax.debug.callback(
            functools.partial(_announce, names), frozen[1], jax.lax.stop_gradient(corr), changed
        )
    return result, corr


@jax.jit(static_argnames="kind")
def _mend(
    hermite: Array | None, target: Matrix, normal: Matrix, valid: Array, *, kind: str
) -> Matrix:
    def descend() -> Matrix:
        start = nearest(normal)
        found = _descend(hermite, target, jnp.zeros_like(start), start, kind=kind)
        before, after = (
            jnp.sum((_model(hermite, m, kind=kind) - target) ** 2) for m in (start, found)
        )
        return jnp.where(after < before, found, start)

    return jax.lax.cond(valid | jnp.isnan(normal).any(), lambda: normal, descend)
