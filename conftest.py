"""Settings that the tests and the docstring examples share."""

from pathlib import Path

import jax
import pytest

REFERENCE = Path(__file__).resolve().parent.parent / "shared" / "reference"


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
