"""Builds the native kernel during installation, and carries on without it if that fails."""

import ctypes
import importlib.util
import subprocess
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

NATIVE = Path(__file__).parent / "jaxpoly" / "_native"

_spec = importlib.util.spec_from_file_location("kernel_build", NATIVE / "build.py")
kernel = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(kernel)


def is_built_in_place():
    """Whether an editable install left a library that is up to date and fit for this machine."""
    try:
        ctypes.CDLL(str(NATIVE / kernel.library_name()))
    except OSError:
        return False
    return True


def platform_tag():
    """This machine's own. Only auditwheel can vouch for a manylinux or musllinux tag."""
    return next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))


class KernelHook(BuildHookInterface):
    def dependencies(self):
        # Any supported jaxlib's headers will do (see cpp/xla.h), so a user's constraint can choose.
        return ["jaxlib>=0.10"] if kernel.compiler() else []

    def initialize(self, version, build_data):
        self._work = tempfile.TemporaryDirectory()
        is_editable = version == "editable"
        # A wheel never takes the clone's library, which another toolchain may have built.
        if is_editable and is_built_in_place():
            return
        try:
            library = kernel.build(NATIVE if is_editable else Path(self._work.name))
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"jaxpoly will run on plain JAX, with no kernel. {error}")
            return
        if not is_editable:
            build_data["force_include"][str(library)] = f"jaxpoly/_native/{library.name}"
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")

    def finalize(self, version, build_data, artifact_path):
        self._work.cleanup()
