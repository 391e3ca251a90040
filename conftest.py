"""Settings that the tests and the docstring examples share."""

import gc
import importlib
import os
import runpy
from pathlib import Path

import jax
import jaxlib.version
import pytest

ROOT = Path(__file__).resolve().parent
REFERENCE = ROOT.parent / "shared" / "reference"

# Most tests spend their time compiling small programs, so `make test` does not optimise those.
# This folder, and tests marked `run_bound`, run on the code that users get.
OPTIMISED = ROOT / "tests" / "sampling"


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="compile without optimising: for the tests marked compile_bound, four times as fast",
    )
    parser.addoption("--kernel", type=Path, help="the folder of another build of the kernel")
    parser.addoption("--check-shapes", action="store_true", help="check jaxtyping annotations")
    parser.addoption("--strict-promotion", action="store_true", help="JAX's strict promotion rules")


def share_compiled_code():
    """Workers, their subprocesses and later runs all reuse what any one of them has compiled."""
    settings = {
        "jax_compilation_cache_dir": str(ROOT / "build" / "compiled"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


def pytest_configure(config):
    share_compiled_code()
    jax.config.update("jax_num_cpu_devices", 4)  # only what is sharded leaves the first
    if config.getoption("--check-shapes"):
        runpy.run_path(str(ROOT / "tests" / "shape_checks.py"))["install"]("jaxpoly")
    if folder := config.getoption("--kernel"):
        importlib.import_module("jaxpoly._native.library").FOLDER = folder.resolve()
    quick, flags = config.getoption("--quick-compile"), []
    if quick:
        flags += ["--xla_backend_optimization_level=0"]
    if jaxlib.version.__version__.startswith("0.10."):  # later versions abort on unknown flags
        flags += ["--xla_cpu_parallel_codegen_split_count=1"]  # each core has a worker already
        if quick:
            flags += [
                "--xla_cpu_use_fusion_emitters=false",
                "--xla_llvm_disable_expensive_passes=true",
            ]
    os.environ["XLA_FLAGS"] = " ".join(flags)


def pytest_collection_finish():
    """Tracing makes many small objects, and each full collection would visit all the imports."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


def pytest_sessionfinish():
    """Pytest collects garbage five times before it exits, and JAX's caches are not garbage."""
    gc.collect()
    gc.freeze()


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # the examples of the API reference
            item.add_marker("manual")
        if OPTIMISED not in item.path.parents and "run_bound" not in item.keywords:
            item.add_marker("compile_bound")


@pytest.fixture(autouse=True)
def _precision(request):
    """Tests run in float64; docstring examples, and tests marked so, in JAX's default float32."""
    single = isinstance(request.node, pytest.DoctestItem) or "float32" in request.keywords
    jax.config.update("jax_enable_x64", not single)


@pytest.fixture(autouse=True)
def _promotion(request):
    lenient = "standard_promotion" in request.keywords
    strict = request.config.getoption("--strict-promotion") and not lenient
    jax.config.update("jax_numpy_rank_promotion", "raise" if strict else "allow")
    jax.config.update("jax_numpy_dtype_promotion", "strict" if strict else "standard")


@pytest.fixture(autouse=True)
def _checks_as_users_have_them(request, monkeypatch):
    """With a persistent cache, a check under `jit` raises by another route than most users see."""
    if "persistent_cache" not in request.keywords:
        monkeypatch.setattr("jaxpoly._numerics.checks._persistent_cache_is_on", lambda: False)


@pytest.fixture(scope="session")
def reference():
    """The folder of data with known answers, which is kept outside the repository."""
    if not REFERENCE.is_dir():
        pytest.skip("the reference data (../shared/reference) is not beside this checkout")
    return REFERENCE
