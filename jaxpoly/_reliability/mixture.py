"""The mixture of normals from which importance sampling draws, and how it learns from failures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpoly._reliability.limit_state import PerPoint, Point, Points

_DEFENSIVE = 0.08  # the share of a wide component at the origin, which bounds the weights
_MOST_CLUSTERS = 32
_CROWD = 6  # design points
_MANY = 20  # dimensions, from which a component may be narrower than the normal law
_NARROWEST = 0.75  # below √½ the weights could have no variance
POINTS_PER_DRAW = 8  # a Markov chain's points that are worth one independent draw


class Mixture(NamedTuple):
    """A component has deviation 1 along its centre, and `scale` across it. The first is fixed.

    One whose centre is the origin has `scale` in every direction.
    """

    centres: Float[np.ndarray, "components width"]
    scales: Float[np.ndarray, " components"]
    shares: Float[np.ndarray, " components"]

    @staticmethod
    def standard(width: int) -> "Mixture":
        return Mixture(np.zeros((1, width)), np.ones(1), np.ones(1))

    @staticmethod
    def around(centres: Points, shares: PerPoint, scales: PerPoint | None = None) -> "Mixture":
        width, shares = centres.shape[1], shares / shares.sum()
        scales = np.ones(len(centres)) if scales is None else scales
        wide = np.sqrt(1 + 1.5 * shares @ (_squares(centres) / width + (scales**2 - 1).clip(0)))
        # A wide component so near the origin has no direction of its own to be narrow in.
        centres = centres * ((_squares(centres) > 1) | (scales < 1.2))[:, None]
        return Mixture(
            np.vstack([np.zeros(width), centres]),
            np.append(wide, scales),
            np.append(_DEFENSIVE, (1 - _DEFENSIVE) * shares),
        )

    @staticmethod
    def at_design_points(u: Points) -> "Mixture":
        """Shares follow the first-order probabilities, flattened since those may be far out."""
        shares = special.softmax(0.7 * special.log_ndtr(-np.sqrt(_squares(u))))
        if shares.max() > 1 / _CROWD:
            return Mixture.around(u, shares)
        # So many may stand for a whole ridge, or for a region that fills the space between them.
        middle = shares @ u
        scale = np.sqrt(1 + shares @ _squares(u - middle) / u.shape[1])
        scales = np.append(np.ones(len(u)), scale)
        return Mixture.around(np.vstack([u, middle]), np.append(shares, 0.3), scales)

    @staticmethod
    def over(failures: Points, probability: float) -> "Mixture":
        """For the points of Markov chains: a component for them all, and one for each cluster."""
        depth = max(-special.ndtri(min(probability, 0.5)), 1)
        groups, left = [np.arange(len(failures))], np.arange(len(failures))
        while len(left) and len(groups) <= _MOST_CLUSTERS:
            near = failures[left] @ failures[left[0]] > 0.7 * depth**2
            near[0] = True
            groups.append(left[near])
            left = left[~near]
        centres, scales = [], []
        for group in groups:
            points, draws = failures[group], max(len(group) / POINTS_PER_DRAW, 1)
            centres.append(denoised(points.mean(axis=0, dtype=float), draws, depth**2 + 4))
            scales.append(_scale(points, np.full(len(group), 1 / len(group)), centres[-1], draws))
        sizes = np.array([len(group) for group in groups], float)
        return Mixture.around(np.array(centres), sizes, np.array(scales, float))

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With `other`, which gets this share of the draws."""
        return Mixture.around(
            np.vstack([self.centres[1:], other.centres[1:]]),
            np.append((1 - share) * self.shares[1:], share * other.shares[1:]),
            np.append(self.scales[1:], other.scales[1:]),
        )

    def draw(self, rng: np.random.Generator, count: int, group: int) -> Points:
        """Each `group` of rows is stratified over the components, and along their centres."""
        place = (np.arange(count) % group + rng.random(count)) / group
        edges = np.append(0, self.shares.cumsum())
        chosen = np.searchsorted(edges[1:-1], place, side="right")
        along = special.ndtri(
            ((place - edges[chosen]) / self.shares[chosen]).clip(1e-16, 1 - 1e-16)
        )
        u = rng.standard_normal((count, self.centres.shape[1]), np.float32)
        for k, (axis, length) in enumerate(zip(*_polar(self.centres), strict=True)):
            rows = chosen == k
            across = u[rows] * np.float32(self.scales[k])
            shift = (length + along[rows] - across @ axis).astype(np.float32)
            u[rows] = across + shift[:, None] * axis
        return u

    def log_weights(self, u: Points) -> PerPoint:
        """Of the normal density over this one."""
        return -np.logaddexp.reduce(self._log_parts(u), axis=1)

    def improved(self, failures: Points) -> "Mixture":
        """One step of weighted expectation-maximisation, on failures that were drawn from this."""
        parts = self._log_parts(failures)
        weights = special.softmax(-np.logaddexp.reduce(parts, axis=1))
        claims = special.softmax(parts[:, 1:], axis=1) * weights[:, None]
        centres, scales, totals = (
            self.centres[1:].copy(),
            self.scales[1:].copy(),
            claims.sum(axis=0),
        )
        axes, _ = _polar(centres)
        for k in np.flatnonzero(totals > 1e-6):
            own = claims[:, k] / totals[k]
            draws = 1 / (own @ own)
            if draws < min(len(totals) / 4, 5):  # among many, the luckiest would be led astray
                continue
            move = own.astype(np.float32) @ failures - centres[k]
            outward = axes[k] * (axes[k] @ move)
            centres[k] += (outward + denoised(move - outward, draws, 4)) * draws / (draws + 2)
            scale = _scale(failures, own, centres[k], draws)
            scales[k] += (scale - scales[k]) * draws / (draws + 2)
        trust = 0.85 / (1 + len(totals) * weights @ weights)
        return Mixture.around(centres, trust * totals + (1 - trust) * self.shares[1:], scales)

    def _log_parts(self, u: Points) -> Float[np.ndarray, "points components"]:
        """Each component's part of the density, over the normal density."""
        axes, lengths = _polar(self.centres)
        along = (u @ axes.T).astype(float)
        across, free = _squares(u)[:, None] - along**2, u.shape[1] - (lengths > 0)
        widening = across * (1 - self.scales**-2) / 2 - free * np.log(self.scales)
        with np.errstate(divide="ignore"):
            return np.log(self.shares) + lengths * (along - lengths / 2) + widening


def _squares(u: Points) -> PerPoint:
    return np.einsum("ij,ij->i", u, u, dtype=float)


def _polar(centres: Points) -> tuple[Points, PerPoint]:
    lengths = np.sqrt(_squares(centres))
    return (centres / np.where(lengths > 0, lengths, 1)[:, None]).astype(np.float32), lengths


def _scale(points: Points, shares: PerPoint, centre: Point, draws: float) -> float:
    width, (axes, lengths) = len(centre), _polar(centre[None])
    free = max(width - (lengths[0] > 0), 1)
    variance = shares @ (_squares(points) - (points @ axes[0]) ** 2) / free
    if abs(variance - 1) < np.sqrt(2 / (free * draws)):
        return 1.0
    return max(np.sqrt(max(variance, 0)), _NARROWEST if width >= _MANY else 1)


def denoised(mean: Point, draws: float, most: float) -> Point:
    """A mean of so many `draws`, whose true squared length is at `most` this.

    In many dimensions its noise alone would ruin the weights. So the entries that stand out are
    kept, and the rest are shrunk to their average as James and Stein would.
    """
    width, noise = len(mean), draws**-0.5
    if width <= 3:
        return mean
    typical = 1.48 * np.median(abs(mean - np.median(mean))) if width >= _MANY else 0
    small = abs(mean) < max(noise, typical) * np.sqrt(2 * np.log(width) + 2)
    if not small.any():
        return mean
    rest, result = mean[small], mean.copy()
    common = np.full_like(rest, rest.mean())
    room = max(most - mean[~small] @ mean[~small], 0.5)

    def shrunk(part: Point, dimensions: int) -> Point:
        energy = part @ part
        return part * np.clip(energy - dimensions * noise**2, 0, room) / max(energy, 1e-300)

    result[small] = shrunk(common, 1) + shrunk(rest - common, len(rest) - 1)
    return result
