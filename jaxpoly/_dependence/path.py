"""A series over a fixed number of steps, as the dependence of one array.

A draw's normals are those of the past before step 0, and then each step's own, in order of time.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._dependence.autoregressive import RUN, Autoregressive
from jaxpoly._dependence.base import Copula
from jaxpoly._dependence.linear import Linear
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Reals
from jaxpoly._numerics.linear import qr, solve_lower
from jaxpoly._numerics.modules import replaced
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import in_default_type, standard_promotion
from jaxpoly._numerics.sizes import round_up

Block = Float[Array, "_ rows"]


class Path(Linear):
    """The first `steps` steps of an autoregression. Entry `step · d + i` is variable i's score."""

    recursion: Autoregressive
    steps: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.steps * self.recursion.size

    @property
    def width(self) -> int:
        return self.recursion.memory + self.size

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]:
        recursion, rows = self.recursion, normals.shape[1]
        past = recursion.first_past(normals[: recursion.memory])
        noise = normals[recursion.memory :].reshape(self.steps, recursion.size, rows)
        if self.steps > RUN:
            padding = round_up(self.steps, RUN) - self.steps
            noise = jnp.pad(noise, ((0, padding), (0, 0), (0, 0)))
        _, by_run = recursion.advance(past, noise, 0)
        in_time = by_run.transpose(2, 0, 1, 3).reshape(noise.shape)
        return in_time[: self.steps].reshape(self.size, rows)

    def normal_corr(self, first: Indices, second: Indices) -> Reals:
        last_entry = max(first.max(initial=0), second.max(initial=0))
        needed = replaced(self, steps=int(last_entry) // self.recursion.size + 1)
        return Linear.normal_corr(needed, first, second)

    def unmix(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, "width rows"]:
        return _shortest(self, scores)[0]

    def ready_for_density(self) -> Copula:
        return self

    def log_density(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, " rows"]:
        return _log_density(self, scores)

    def latent(self, normals: Float[Array, "width rows"], scores: Array) -> Array:
        """The past before step 0, and then the scores."""
        past = self.recursion.first_past(normals[: self.recursion.memory])
        return jnp.concatenate([past, scores])

    def latent_log_density(self, latent: Array) -> Float[AnyArray, " rows"]:
        opening = self.recursion.opening
        of_past = solve_lower(opening, latent[: len(opening)])
        of_steps, log_volume = self.recursion.innovations(latent, 0)
        squares = (of_past**2).sum(axis=0) + (of_steps**2).sum(axis=0)
        return -squares / 2 - log_volume - jnp.log(jnp.diagonal(opening)).sum()

    @property
    def singular(self) -> Flag:
        return self.recursion.singular


@jax.jit
@standard_promotion
def _shortest(path: Path, scores: Block) -> tuple[Block, Array]:
    """The shortest normals that give these scores, and half the log determinant of R_Z.

    Once p steps are known, each further one fixes its own normals. The first p share theirs with
    the unseen past, which takes a small least-squares problem.
    """
    path, scores = in_default_type((path, scores))
    recursion = path.recursion
    head = replaced(path, steps=min(recursion.order, path.steps))
    normals, log_volume = jnp.zeros((0, scores.shape[1])), jnp.zeros(())
    if head.steps:
        orthogonal, triangle = qr(head.mix(jnp.eye(head.width)).T)
        normals = dot(orthogonal, solve_lower(triangle.T, scores[: head.size]))
        log_volume = jnp.log(abs(jnp.diagonal(triangle))).sum()
    if path.steps > head.steps:
        later, later_volume = recursion.innovations(scores, head.steps)
        normals, log_volume = jnp.concatenate([normals, later]), log_volume + later_volume
    return normals, log_volume


@jax.jit
@standard_promotion
def _log_density(path: Path, scores: Block) -> Float[Array, " rows"]:
    normals, log_volume = _shortest(path, scores)
    unseen = path.width - path.size
    # Paired with the scores, the squares cancel term by term, and a long path keeps its digits.
    paired = ((scores - normals[unseen:]) * (scores + normals[unseen:])).sum(axis=0)
    return (paired - (normals[:unseen] ** 2).sum(axis=0)) / 2 - log_volume
