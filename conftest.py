"""Settings that the tests and the docstring examples share."""

import os
import runpy
from pathlib import Path

import jax
import jaxlib.version
import pytest

REFERENCE = Path(__file__).resolve().parent.parent / "shared" / "reference"

# These spend their time compiling small programs. The sampler's own tests, and the notebooks, are
# not among them: they run on the code that users get.
COMPILE_BOUND = {
    "test_continuous", "test_density", "test_discrete", "test_families", "test_gradients",
    "test_likelihood", "test_lmoments", "test_moments", "test_plot", "test_polynomial",
    "test_polynomial_fits", "test_quantiles", "test_repair", "test_saved",
}  # fmt: skip


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="compile without optimising: for the tests marked compile_bound, four times as fast",
    )
    parser.addoption("--check-shapes", action="store_true", help="check jaxtyping annotations")
    parser.addoption("--strict-promotion", action="store_true", help="JAX's strict promotion rules")


def pytest_configure(config):
    if config.getoption("--check-shapes"):
        runpy.run_path(str(Path(__file__).parent / "tests" / "shape_checks.py"))["install"](
            "jaxpoly"
        )
    if config.getoption("--strict-promotion"):
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
    if config.getoption("--quick-compile"):
        flags = ["--xla_backend_optimization_level=0"]
        if jaxlib.version.__version__.startswith("0.10."):  # later versions abort on this flag
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags)


def pytest_collection_modifyitems(items):
    for item in items:
        listed = isinstance(item, pytest.DoctestItem) or item.path.stem in COMPILE_BOUND
        if listed and "run_bound" not in item.keywords:
            item.add_marker("compile_bound")


@pytest.fixture(autouse=True)
def _precision(request):
    """Tests run in float64; docstring examples, and tests marked so, in JAX's default float32."""
    single = isinstance(request.node, pytest.DoctestItem) or "float32" in request.keywords
    jax.config.update("jax_enable_x64", not single)


@pytest.fixture(scope="session")
def reference():
    """The folder of data with known answers, which is kept outside the repository."""
    if not REFERENCE.is_dir():
        pytest.skip("the reference data (../shared/reference) is not beside this checkout")
    return REFERENCE
