"""Finding the kernel, and doing without it."""

import os
import re
import subprocess
import sys
import warnings

import pytest

import jaxpoly as jp
from jaxpoly._native import build, library


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Looks for the kernel afresh, in an empty folder."""
    monkeypatch.delenv("JAXPOLY_KERNEL", raising=False)
    monkeypatch.setattr(library, "FOLDER", tmp_path)
    return library.loaded.__wrapped__


@pytest.mark.skipif(build.compiler() is None, reason="there is no compiler")
def test_an_installation_with_a_compiler_has_the_kernel():
    assert jp.native_kernel() == (os.environ.get("JAXPOLY_KERNEL") != "0"), library.status()


def test_a_missing_or_broken_library_leaves_plain_jax(load, tmp_path):
    assert load() == "was not built"
    (tmp_path / build.library_name()).write_text("not a library")
    assert load().startswith("would not load")


def test_a_library_from_other_sources_is_not_used(load, tmp_path, monkeypatch):
    (tmp_path / build.library_name()).touch()
    (tmp_path / "tiles.cc").write_text("// edited")
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    assert load() == "is out of date"


@pytest.fixture
def no_kernel(load, monkeypatch):
    """As in a new process of an installation that had no compiler."""
    monkeypatch.setattr(library, "loaded", load)
    monkeypatch.setattr(library, "_has_said_missing", False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jp.JaxpolyWarning)
        yield


@pytest.mark.skipif(sys.platform == "win32", reason="there is no kernel to get")
@pytest.mark.parametrize(
    "draw",
    [
        lambda rv: rv.sample(0, 10**6),
        lambda rv: rv.batches(0, 10**6, 10),
        lambda rv: rv.expect(lambda x: x[0], 0, 10**6),
        lambda rv: jp.RandomSeries(rv.marginals[0], [1, 0.5]).sample(0, 1000, 1000),
    ],
    ids=["sample", "batches", "expect", "series"],
)
def test_the_first_large_draw_says_that_the_kernel_is_missing(no_kernel, draw):
    rv = jp.RandomVector([jp.families.Normal()])
    rv.batches(0, 10**5, 10)
    with pytest.raises(jp.JaxpolyWarning, match=r"kernel was not built.*install GCC or Clang"):
        draw(rv)
    rv.batches(0, 10**6, 10)  # and says it once


def test_a_kernel_that_is_turned_off_is_not_missed(no_kernel, monkeypatch):
    monkeypatch.setenv("JAXPOLY_KERNEL", "0")
    with warnings.catch_warnings(record=True, action="always") as said:
        jp.RandomVector([jp.families.Normal()]).batches(0, 10**6, 10)
    assert not said


def test_the_version_says_that_the_kernel_is_turned_off():
    command = [sys.executable, "-m", "jaxpoly", "--version"]
    printed = subprocess.check_output(command, env=os.environ | {"JAXPOLY_KERNEL": "0"}, text=True)
    assert re.fullmatch(r"jaxpoly \S+ \(plain JAX: .* by JAXPOLY_KERNEL=0\)\n", printed)


@pytest.mark.skipif(not jp.native_kernel(), reason="there is no kernel")
def test_jax_still_runs_if_it_refuses_the_kernel():
    # A name that is taken is refused at the same point as a version that does not fit.
    code = (
        "import ctypes, jax, jaxpoly as jp\n"
        "from jaxpoly._native import build, library\n"
        "other = ctypes.CDLL(str(library.FOLDER / build.library_name())).jaxpoly_require\n"
        "jax.ffi.register_ffi_target('jaxpoly_fill', jax.ffi.pycapsule(other))\n"
        "print(library.status(), jax.device_put(7))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert re.fullmatch(r"(?s)plain JAX: the native kernel would not load .* 7\n", printed)
