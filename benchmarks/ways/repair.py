"""Why a repair has two ways beside ADMM, and why a completion has its own linear solver."""

import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.sparse.linalg
from scipy import stats

import jaxpoly as jp
from benchmarks.common import once, size, use_float64
from jaxpoly._matching import all_pairs
from jaxpoly._matrices.completion import newton
from jaxpoly._matrices.completion.systems import Linear, Solved

Measure = Callable[[], float]


def repair(sigmas: np.ndarray, kind: str = "pearson") -> Callable[[], Any]:
    """Of a random target, for lognormals."""
    marginals = [jp.marginal(stats.lognorm(sigma)) for sigma in sigmas]
    upper = np.triu(np.random.default_rng(4).uniform(-0.8, 0.8, (len(sigmas),) * 2), 1)
    target = upper + upper.T + np.eye(len(sigmas))
    return lambda: jp.RandomVector(marginals, target, kind=kind, repair=True).corr


def completion(d: int) -> Callable[[], Any]:
    """Of a nearly singular matrix of five factors, with three pairs in ten stated."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(d, 5))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    whole = 0.9999 * loadings @ loadings.T + 0.0001 * np.eye(d)
    chance = np.triu(random.random((d, d)), 1)
    return lambda: newton.by_newton(whole, chance + chance.T >= 0.3)


def by_scipy(apply: Linear, precondition: Linear, right: Any, accuracy: Any, most: int) -> Solved:
    """SciPy's conjugate gradients, asked for the same reduction of the residual."""

    def flattened(linear: Linear) -> scipy.sparse.linalg.LinearOperator:
        def times(vector: np.ndarray) -> np.ndarray:
            return linear(vector.reshape(right.shape)).ravel()

        return scipy.sparse.linalg.LinearOperator((right.size, right.size), times, dtype=float)

    error = np.sqrt((right * precondition(right)).sum())
    if error <= accuracy:
        return Solved(np.zeros_like(right), right, True)
    flat, failure = scipy.sparse.linalg.cg(
        flattened(apply),
        right.ravel(),
        rtol=accuracy / error,
        maxiter=most,
        M=flattened(precondition),
    )
    solution = flat.reshape(right.shape)
    return Solved(solution, right - apply(solution), failure == 0)


def seconds(
    work: Callable[[], Any], module: Any = all_pairs, *, first_call: bool = False, **changed: Any
) -> Measure:
    """The time of `work`, with some of a module's names `changed`."""

    def measure() -> float:
        with warnings.catch_warnings(), mock.patch.dict(vars(module), changed):
            warnings.simplefilter("ignore", jp.JaxpolyWarning)
            if first_call:
                jax.clear_caches()
            elif not changed:  # the changed ways are NumPy's, and have nothing to compile
                work()
            return once(work)[0]

    return measure


def cases() -> list[tuple[str, str, Measure, str, Measure]]:
    use_float64()
    ordinary = repair(np.linspace(0.5, 1, 10))
    skewed = repair(np.linspace(2, 3, 10))
    of_normals = repair(np.ones(size(200, 8)), kind="normal")
    singular = completion(size(120, 12))
    no_measure = type("NoMeasure", (), {})
    return [
        (
            "The first repair of 10 lognormals, σ up to 1",
            "ADMM",
            seconds(ordinary, first_call=True),
            "L-BFGS alone",
            seconds(ordinary, first_call=True, _MOST_ROUNDS=0),
        ),
        (
            "A later repair of 10 lognormals, σ up to 3",
            "L-BFGS once ADMM stalls",
            seconds(skewed),
            "ADMM alone, for up to 5,000 rounds",
            seconds(skewed, _MOST_ROUNDS=size(5000, 600)),
        ),
        (
            'A later repair of 200 variables with kind="normal"',
            "Newton's method",
            seconds(of_normals),
            "ADMM",
            seconds(of_normals, Normal=no_measure),
        ),
        (
            "Completing a nearly singular matrix of 120 variables",
            "our conjugate gradients",
            seconds(singular, newton),
            "SciPy's",
            seconds(singular, newton, conjugate_gradients=by_scipy),
        ),
    ]
