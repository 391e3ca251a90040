"""Builds the native kernel during installation, and carries on without it if that fails."""

import ctypes
import importlib.util
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = Path(__file__).parent / "jaxpoly" / "_native"

_spec = importlib.util.spec_from_file_location("kernel_build", NATIVE / "build.py")
kernel = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(kernel)


def built_in_place():
    """The library that an editable install left, if it is up to date and fit for this machine."""
    try:
        library = NATIVE / kernel.library_name()
        return ctypes.CDLL(str(library)) and library
    except OSError:
        return None


class KernelHook(BuildHookInterface):
    def dependencies(self):
        if kernel.compiler() is None or built_in_place():
            return []
        # A newer JAX runs a kernel built with an older one's headers, but not the reverse.
        return ["jaxlib==0.10.*; python_version < '3.15'", "jaxlib; python_version >= '3.15'"]

    def initialize(self, version, build_data):
        self._work = tempfile.TemporaryDirectory()
        folder = NATIVE if version == "editable" else Path(self._work.name)
        try:
            library = built_in_place() or kernel.build(folder)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"jaxpoly will run on plain JAX, with no kernel. {error}")
            return
        if version != "editable":
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(library)] = f"jaxpoly/_native/{library.name}"
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version, build_data, artifact_path):
        self._work.cleanup()
