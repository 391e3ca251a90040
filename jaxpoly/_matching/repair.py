"""The closest vector that exists: closest in the correlation of X, which is what the user sees.

The descent starts from the nearest valid R_Z and moves a factor V with unit rows, so that
R_Z = V Vᵀ stays a correlation matrix throughout.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._labels import Names
from jaxpoly._matching.formulae import Normal
from jaxpoly._matching.matrices import implied
from jaxpoly._matching.measure import Curve, Measure, Solution
from jaxpoly._matrices.completion import Pattern, completed
from jaxpoly._matrices.factor import factorise, tolerance
from jaxpoly._matrices.nearest.solve import nearest
from jaxpoly._numerics.arrays import Flag, Matrix
from jaxpoly._numerics.checks import notify, refuse_gradient
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.minimise import minimise
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import compiled_if_traced, namespace, setup, stop_gradient
from jaxpoly._numerics.roots import with_slope

MAY_REACH_BOUND = 0.75  # a pair beyond this gets a curve that is exact all the way to ±1
NO_GRADIENT = (
    "The target correlation had to be repaired, and a repair cannot be differentiated. "
    'Use a target that can be met, or give the normals\' own correlation with kind="normal".'
)


def repaired(
    measure: Measure,
    names: Names,
    target: Matrix,
    solution: Solution,
    gaps: Pattern | None = None,
) -> tuple[Matrix, Matrix]:
    """A valid R_Z and the correlation that it gives, from the pair-by-pair `solution`.

    The `gaps` have no target, so they count for nothing in the distance.
    """
    mended, achieved, valid, changed = _mended(*stop_gradient((measure, target, solution)), gaps)
    xp = namespace(mended)
    normal = xp.where(valid, solution.normal, mended)
    normal = refuse_gradient(normal, solution.normal, changed, NO_GRADIENT)
    wanted = (
        stop_gradient(target) if gaps is None else xp.where(gaps, achieved, stop_gradient(target))
    )
    notify(functools.partial(_announce, names), changed, wanted, achieved)
    achieved = refuse_gradient(achieved, solution.normal, changed, NO_GRADIENT)
    return normal, xp.where(changed, achieved, target)


@compiled_if_traced
def _mended(
    measure: Measure, target: Matrix, solution: Solution, gaps: Pattern | None
) -> tuple[Matrix, Matrix, Flag, Flag]:
    pairwise, met = solution
    # If the pairs' own closest values fit together, nothing can be closer.
    spoilt = ~namespace(pairwise).isfinite(pairwise).all()
    valid = factorise(pairwise).valid | spoilt
    normal = branch(valid, lambda: pairwise, lambda: _closest(measure, target, pairwise, gaps))
    changed = ~(valid & met.all()) & ~spoilt
    return normal, branch(changed, lambda: implied(measure, normal), lambda: target), valid, changed


def _closest(measure: Measure, target: Matrix, pairwise: Matrix, gaps: Pattern | None) -> Matrix:
    xp, start, index = namespace(pairwise), nearest(pairwise), np.arange(len(target))
    if isinstance(measure, Normal) and gaps is None:
        return start
    strong = (abs(start) > MAY_REACH_BOUND) & (index[:, None] != index)
    curve = measure.curve(index[:, None], index[None], xp.where(strong, xp.sign(start), 0))
    diagonal = np.eye(len(target), dtype=bool)
    if gaps is None:
        return setup(_descend)(curve, target, start, diagonal)
    normal = setup(_descend)(curve, target, start, diagonal | gaps)
    # The descent leaves anything in the gaps, and ends on a limit that completion must be inside.
    inside = xp.where(diagonal, 1, normal * (1 - 4 * tolerance(normal)))
    completion = completed(inside, ~gaps)
    return xp.where(completion.found, completion.matrix, normal)


@eqx.filter_jit
def _descend(curve: Curve, target: Matrix, start: Matrix, ignored: Pattern) -> Matrix:
    diagonal, eps = np.eye(len(start), dtype=bool), jnp.finfo(start.dtype).eps

    def normal_of(factor: Float[Array, "d d"]) -> Matrix:
        rows = factor / jnp.linalg.norm(factor, axis=1, keepdims=True)
        product = dot(rows, rows.T)
        return jnp.where(diagonal, 1, jnp.clip((product + product.T) / 2, -1, 1))

    # Each pair has a curve of its own, so one forward pass gives every slope, at half the cost.
    elementwise = jax.custom_jvp(lambda rho: curve(rho))

    @elementwise.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = with_slope(curve, *primals)
        return value, slope * tangents[0]

    def distance(normal: Matrix) -> Array:
        # Just inside ±1, where the slope may be infinite.
        reached = elementwise(jnp.where(diagonal, 0, normal * (1 - 8 * eps)))
        return jnp.sum(jnp.where(ignored, 0, reached - target) ** 2)

    values, vectors = jnp.linalg.eigh(start)
    # The descent cannot raise the factor's rank, so it starts with a little of every direction.
    factor = vectors * jnp.sqrt(jnp.maximum(values, 1e-3))
    steps = 2000 if len(start) <= 50 else 300
    found = minimise(lambda factor: distance(normal_of(factor)), factor, eps**0.55, steps)
    return jnp.where(found.value < distance(start), normal_of(found.point), start)


def _announce(names: Names, target: np.ndarray, achieved: np.ndarray) -> None:
    change = abs(achieved - target)
    row, column = sorted(divmod(int(change.argmax()), len(names)))
    where = f"for {names[row]!r} and {names[column]!r}"
    warn_of_repair("vector", where, target[row, column], achieved[row, column])


def warn_of_repair(thing: str, where: str, target: float, achieved: float) -> None:
    warn(
        f"The target correlation cannot be met, so the closest {thing} that exists is used. The "
        f"largest change is {abs(achieved - target):.6f}, {where}: from {target:.6g} to "
        f"{achieved:.6f}. See `corr` and `report()`."
    )
