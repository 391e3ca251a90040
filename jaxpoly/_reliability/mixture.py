"""The mixture of normals from which importance sampling draws, and how it learns from failures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpoly._reliability.limit_state import TINY, PerPoint, Point, Points

POINTS_PER_DRAW = 8  # a Markov chain's points that are worth one independent draw

# The defensive component is a wide one at the origin, which bounds the weights.
_DEFENSIVE_SHARE = 0.08
_DEFENSIVE_WIDENING = 1.5  # times the variance that the other components add to the normal law's

_WIDE = 1.2  # a scale
_NARROWEST = 0.75  # below √½ the weights could have no variance
_MANY_DIMENSIONS = 20  # from which a component may be narrower than the normal law

_FLATTENING = 0.7  # the power of the design points' probabilities that gives their shares
_CROWD = 6  # design points of equal weight, from which they get a component in common
_COMMON_SHARE = 0.3  # of that component, where theirs sum to 1

_MOST_CLUSTERS = 32
_SAME_CLUSTER = 0.7  # about the cosine between two failures

_NEGLIGIBLE_SHARE = 1e-6
_PRIOR_DRAWS = 2  # what a component's present shape is worth, against new failures
_MOST_TRUST = 0.85  # in the shares that the failures suggest
_SQUARED_SLACK = 4  # by which a centre's squared length may exceed what is expected
_MAD_TO_DEVIATION = 1.48  # for a normal law


class Mixture(NamedTuple):
    """A component has deviation 1 along its centre, and `scale` across it.

    One whose centre is the origin has `scale` in every direction. The first is the defensive one.
    """

    centres: Float[np.ndarray, "components width"]
    scales: Float[np.ndarray, " components"]
    shares: Float[np.ndarray, " components"]

    @staticmethod
    def standard(width: int) -> "Mixture":
        """The normal law itself, for plain Monte Carlo."""
        return Mixture(np.zeros((1, width)), np.ones(1), np.ones(1))

    @staticmethod
    def around(centres: Points, shares: PerPoint, scales: PerPoint | None = None) -> "Mixture":
        """These components, after a defensive one that is wide enough to reach them."""
        width = centres.shape[1]
        shares = shares / shares.sum()
        if scales is None:
            scales = np.ones(len(centres))
        added_variance = _squares(centres) / width + (scales**2 - 1).clip(0)
        defensive_scale = np.sqrt(1 + _DEFENSIVE_WIDENING * shares @ added_variance)
        # A wide component near the origin has no direction of its own to be narrow in.
        keeps_centre = (_squares(centres) > 1) | (scales < _WIDE)
        return Mixture(
            np.vstack([np.zeros(width), centres * keeps_centre[:, None]]),
            np.append(defensive_scale, scales),
            np.append(_DEFENSIVE_SHARE, (1 - _DEFENSIVE_SHARE) * shares),
        )

    @staticmethod
    def at_design_points(u: Points) -> "Mixture":
        """Shares follow the first-order probabilities, flattened since those may be far out."""
        log_probabilities = special.log_ndtr(-np.sqrt(_squares(u)))
        shares = special.softmax(_FLATTENING * log_probabilities)
        if shares.max() > 1 / _CROWD:
            return Mixture.around(u, shares)
        # So many may stand for a whole ridge, or for a region that fills the space between them.
        middle = shares @ u
        scale = np.sqrt(1 + shares @ _squares(u - middle) / u.shape[1])
        scales = np.append(np.ones(len(u)), scale)
        return Mixture.around(np.vstack([u, middle]), np.append(shares, _COMMON_SHARE), scales)

    @staticmethod
    def over(failures: Points, probability: float) -> "Mixture":
        """For the points of Markov chains: a component for them all, and one for each cluster."""
        beta = max(-special.ndtri(min(probability, 0.5)), 1)
        groups = [np.arange(len(failures)), *_clusters(failures, beta)]
        centres = []
        scales = []
        for group in groups:
            points = failures[group]
            draws = max(len(group) / POINTS_PER_DRAW, 1)
            centre = denoised(points.mean(axis=0, dtype=float), draws, most_squared_length(beta))
            equal_shares = np.full(len(group), 1 / len(group))
            centres.append(centre)
            scales.append(_fitted_scale(points, equal_shares, centre, draws))
        sizes = np.array([len(group) for group in groups], float)
        return Mixture.around(np.array(centres), sizes, np.array(scales, float))

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With `other`, which gets this share of the draws. They share one defensive component."""
        return Mixture.around(
            np.vstack([self.centres[1:], other.centres[1:]]),
            np.append((1 - share) * self.shares[1:], share * other.shares[1:]),
            np.append(self.scales[1:], other.scales[1:]),
        )

    def draw(self, rng: np.random.Generator, count: int, group: int) -> Points:
        """Each `group` of rows is stratified over the components, and along their centres."""
        # One uniform chooses the component, and its place within that share gives a normal.
        uniform = (np.arange(count) % group + rng.random(count)) / group
        edges = np.append(0, self.shares.cumsum())
        chosen = np.searchsorted(edges[1:-1], uniform, side="right")
        within_share = (uniform - edges[chosen]) / self.shares[chosen]
        along = special.ndtri(within_share.clip(1e-16, 1 - 1e-16))

        u = rng.standard_normal((count, self.centres.shape[1]), np.float32)
        axes, lengths = _polar(self.centres)
        for k, axis in enumerate(axes):
            rows = chosen == k
            scaled = u[rows] * np.float32(self.scales[k])
            # The coordinate along the axis gives way to the stratified one.
            shift = (lengths[k] + along[rows] - scaled @ axis).astype(np.float32)
            u[rows] = scaled + shift[:, None] * axis
        return u

    def log_weights(self, u: Points) -> PerPoint:
        """The log of the normal density over this one."""
        return -np.logaddexp.reduce(self._log_parts(u), axis=1)

    def improved(self, failures: Points) -> "Mixture":
        """One step of weighted expectation-maximisation, on failures that were drawn from this."""
        log_parts = self._log_parts(failures)
        weights = special.softmax(-np.logaddexp.reduce(log_parts, axis=1))
        # The defensive component takes no part.
        responsibilities = special.softmax(log_parts[:, 1:], axis=1) * weights[:, None]
        totals = responsibilities.sum(axis=0)
        centres = self.centres[1:].copy()
        scales = self.scales[1:].copy()

        axes, _ = _polar(centres)
        least_draws = min(len(totals) / 4, 5)  # among many, the luckiest would be led astray
        for k in np.flatnonzero(totals > _NEGLIGIBLE_SHARE):
            shares = responsibilities[:, k] / totals[k]
            draws = 1 / (shares @ shares)  # the effective number
            if draws < least_draws:
                continue
            move = shares.astype(np.float32) @ failures - centres[k]
            outward = axes[k] * (axes[k] @ move)
            sideways = denoised(move - outward, draws, _SQUARED_SLACK)
            centres[k] += (outward + sideways) * draws / (draws + _PRIOR_DRAWS)
            scale = _fitted_scale(failures, shares, centres[k], draws)
            scales[k] += (scale - scales[k]) * draws / (draws + _PRIOR_DRAWS)

        components_per_draw = len(totals) * weights @ weights
        trust = _MOST_TRUST / (1 + components_per_draw)
        return Mixture.around(centres, trust * totals + (1 - trust) * self.shares[1:], scales)

    def _log_parts(self, u: Points) -> Float[np.ndarray, "points components"]:
        """The log of each component's part of the density, over the normal density."""
        axes, lengths = _polar(self.centres)
        along = (u @ axes.T).astype(float)
        squares_across = _squares(u)[:, None] - along**2
        dimensions_across = u.shape[1] - (lengths > 0)
        of_shift = lengths * (along - lengths / 2)
        of_scale = squares_across * (1 - self.scales**-2) / 2
        of_scale -= dimensions_across * np.log(self.scales)
        with np.errstate(divide="ignore"):
            return np.log(self.shares) + of_shift + of_scale


def _squares(u: Points) -> PerPoint:
    """The squared length of each point."""
    return np.einsum("ij,ij->i", u, u, dtype=float)


def _polar(centres: Points) -> tuple[Points, PerPoint]:
    """The direction and length of each centre. The origin's direction is 0."""
    lengths = np.sqrt(_squares(centres))
    directions = centres / np.where(lengths > 0, lengths, 1)[:, None]
    return directions.astype(np.float32), lengths


def _clusters(failures: Points, beta: float) -> list[np.ndarray]:
    """The numbers of failures that lie in about one direction, `beta` or so from the origin."""
    clusters = []
    remaining = np.arange(len(failures))
    while len(remaining) and len(clusters) < _MOST_CLUSTERS:
        leader = failures[remaining[0]]
        is_near = failures[remaining] @ leader > _SAME_CLUSTER * beta**2
        is_near[0] = True
        clusters.append(remaining[is_near])
        remaining = remaining[~is_near]
    return clusters


def _fitted_scale(points: Points, shares: PerPoint, centre: Point, draws: float) -> float:
    """The points' deviation across the centre's direction; 1, unless it clearly differs."""
    width = len(centre)
    (axis,), (length,) = _polar(centre[None])
    dimensions_across = max(width - (length > 0), 1)
    variance = shares @ (_squares(points) - (points @ axis) ** 2) / dimensions_across
    standard_error = np.sqrt(2 / (dimensions_across * draws))
    if abs(variance - 1) < standard_error:
        return 1.0
    narrowest = _NARROWEST if width >= _MANY_DIMENSIONS else 1
    return max(np.sqrt(max(variance, 0)), narrowest)


def most_squared_length(beta: float) -> float:
    """A generous bound for the mean of failures that lie beyond a surface at this distance."""
    return beta**2 + _SQUARED_SLACK


def denoised(mean: Point, draws: float, most_squared: float) -> Point:
    """A mean of so many `draws`, whose true squared length is at most `most_squared`.

    In many dimensions its noise alone would ruin the weights. So the entries that stand out are
    kept, and the rest are shrunk to their average as James and Stein would.
    """
    width = len(mean)
    if width <= 3:  # too few for shrinking to gain
        return mean
    noise = draws**-0.5
    scatter = 0
    if width >= _MANY_DIMENSIONS:
        scatter = _MAD_TO_DEVIATION * np.median(abs(mean - np.median(mean)))
    # A little beyond the largest of so many normals.
    threshold = max(noise, scatter) * np.sqrt(2 * np.log(width) + 2)
    is_small = abs(mean) < threshold
    if not is_small.any():
        return mean
    small = mean[is_small]
    large = mean[~is_small]
    room = max(most_squared - large @ large, 0.5)

    def shrunk(part: Point, dimensions: int) -> Point:
        squared = part @ part
        signal = np.clip(squared - dimensions * noise**2, 0, room)
        return part * signal / max(squared, TINY)

    average = np.full_like(small, small.mean())
    result = mean.copy()
    result[is_small] = shrunk(average, 1) + shrunk(small - average, len(small) - 1)
    return result
