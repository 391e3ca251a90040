"""A log density as a sum of terms, with only those that the data pay for.

The sum always holds x and x², so the maximum of the likelihood has the sample's mean and variance,
and data with no other structure get a normal. Further terms are added one at a time, and the models
met on the way are averaged by their penalised likelihood.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Nodes = Float[np.ndarray, " nodes"]
Terms = Float[np.ndarray, "_terms nodes"]

# What a term must add to the log likelihood. Among many local terms, one gains more by chance.
_GLOBAL_PRICE, _LOCAL_PRICE = 2.0, 5.5
_FEW_ROWS = 15  # a local term over m rows costs this / m more: a few may crowd together by chance
_FARTHEST = 1.36  # of 20 samples, 19 are within this / √n of their source, in probability
_SOFT = 0.25  # beyond the data, the log density falls by this more per tail length
_SHARP = 1.25  # and by this more again, where the data end abruptly
_MOST_TERMS = 48
_PATIENCE = 2  # terms that are tried beyond the best model
_TRIALS = 3  # of the terms with the best score test, this many are fitted


class Binned(NamedTuple):
    """A sample, shared out among increasing nodes."""

    nodes: Nodes
    widths: Nodes  # how much of the line each node stands for
    beyond: Float[np.ndarray, "2 nodes"]  # how far below and above the data, in tail lengths
    shares: Nodes
    rows: float


class _Model(NamedTuple):
    terms: Terms
    log_masses: Nodes
    price: float
    merit: float
    soft_ends: frozenset[int]


def estimate(
    data: Binned, landmarks: Float[np.ndarray, " marks"], bounds: tuple[float, float]
) -> Nodes:
    """The probability of each node. Local terms stand between `landmarks`, which increase."""
    x = (data.nodes - data.shares @ data.nodes) / np.ptp(data.nodes)
    x /= np.sqrt(data.shares @ x**2)
    wide = _global_terms(data, bounds)
    local, local_prices = _local_terms(data, landmarks)
    terms = np.array([*wide, *local])
    prices = np.r_[np.full(len(wide), _GLOBAL_PRICE), local_prices]
    start = np.log(data.widths) - _SOFT * data.beyond.sum(axis=0) - x**2 / 2
    soft_ends = frozenset(side for side in range(2) if data.beyond[side].any())
    gaussian = _Model(np.stack([x, x**2]), start, price=0.0, merit=0.0, soft_ends=soft_ends)
    model = best = _fitted(data, gaussian)
    models = [model]
    while len(model.terms) < min(len(best.terms) + _PATIENCE, _MOST_TERMS):
        novel = _unexplained(terms, model)
        promise = data.rows * (novel @ (data.shares - np.exp(model.log_masses))) ** 2 / 2 - prices
        chosen = np.union1d(np.argsort(-promise)[:_TRIALS], np.arange(len(wide)))
        trials = [
            model._replace(terms=np.r_[model.terms, novel[[i]]], price=model.price + prices[i])
            for i in chosen
            if novel[i].any()
        ]
        trials += [_cut_short(data, model, side) for side in model.soft_ends]
        if not (trials := [_fitted(data, trial) for trial in trials]):
            break
        models += trials
        model = max(trials, key=lambda trial: trial.merit)
        best = max(best, model, key=lambda trial: trial.merit)
    votes = np.exp([model.merit - best.merit for model in models])
    masses = votes @ np.exp([model.log_masses for model in models]) / votes.sum()
    # Where the terms miss more than chance explains, the sample itself makes up the difference.
    miss = abs(np.cumsum(data.shares - masses)).max() * np.sqrt(data.rows)
    return data.shares + (masses - data.shares) * _FARTHEST / max(miss, _FARTHEST)


def _cut_short(data: Binned, model: _Model, side: int) -> _Model:
    """The density ends abruptly with the data on this side, as at an unknown bound."""
    return model._replace(
        log_masses=model.log_masses - _SHARP * data.beyond[side],
        price=model.price + _GLOBAL_PRICE,
        soft_ends=model.soft_ends - {side},
    )


def _global_terms(data: Binned, bounds: tuple[float, float]) -> list[Nodes]:
    """With these, the gamma, beta, lognormal and Student laws need one or two terms."""
    x = data.nodes
    low, lower, median, upper, high = np.interp(
        [0.01, 0.25, 0.5, 0.75, 0.99], np.cumsum(data.shares) - data.shares / 2, x
    )
    u = (x - median) / (upper - lower)
    terms = [np.log(np.hypot(1, u)), np.arcsinh(u)]
    for bound in bounds:
        if abs(median - bound) < 3 * (high - low):
            logs = np.log(abs(x - bound)) - np.log(abs(median - bound))
            terms += [logs, logs**2]
    return terms


def _local_terms(
    data: Binned, landmarks: Float[np.ndarray, " marks"]
) -> tuple[list[Nodes], list[float]]:
    """A bump, a step and a bend across each run of 1, 2, 4, … gaps, and their prices."""
    x = data.nodes
    terms, prices = [], []
    for run in 2 ** np.arange((len(landmarks) - 1).bit_length()):
        starts = np.arange(0, len(landmarks) - run, max(run // 2, 1))[:, None]
        left, right = landmarks[starts], landmarks[starts + run]
        t = np.clip((2 * (x - left) / (right - left) - 1), -1e100, 1e100)
        outward = np.where(2 * starts + run < len(landmarks), -t, t)
        terms += [*np.exp(-(t**2)), *np.tanh(t), *np.logaddexp(0, 2 * outward)]
        rows_spanned = data.rows * (abs(t) <= 1) @ data.shares
        prices += 3 * list(_LOCAL_PRICE + _FEW_ROWS / (1 + rows_spanned))
    return terms, prices


def _unexplained(terms: Terms, model: _Model) -> Terms:
    """What each term adds to those of the model, with a variance of 1; or zeros, if nothing."""
    masses = np.exp(model.log_masses)
    known = _whitened(model.terms, masses)
    centred = terms - (terms @ masses)[:, None]
    rest = centred - centred @ (known * masses).T @ known
    variance = rest**2 @ masses
    is_new = variance > 1e-12 * (centred**2 @ masses) + 1e-30
    return rest / np.sqrt(np.where(is_new, variance, np.inf))[:, None]


def _whitened(terms: Terms, masses: Nodes) -> Terms:
    """Combinations of the terms that are uncorrelated, with a variance of at most 1."""
    centred = terms - (terms @ masses)[:, None]
    centred /= np.sqrt(centred**2 @ masses + 1e-30)[:, None]
    variances, axes = np.linalg.eigh(centred * masses @ centred.T)
    return (axes / np.sqrt(variances.clip(1e-13))).T @ centred


def _fitted(data: Binned, model: _Model) -> _Model:
    """Newton's method on the log likelihood, which is concave in the terms' coefficients."""
    logs = _normalised(model.log_masses)
    for _ in range(60):
        masses = np.exp(logs)
        directions = _whitened(model.terms, masses)
        slopes = directions @ (data.shares - masses)
        if data.rows * slopes @ slopes < 1e-8:
            break
        step = slopes @ directions
        for length in 0.3 ** np.arange(30):
            moved = _normalised(logs + length * step)
            if data.shares @ (moved - logs) > 0:
                logs = moved
                break
        else:
            break
    return model._replace(
        log_masses=logs, merit=float(data.rows * data.shares @ logs) - model.price
    )


def _normalised(logs: Nodes) -> Nodes:
    logs = logs - logs.max()
    return logs - np.log(np.exp(logs).sum())
