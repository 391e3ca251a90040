"""Compiling the kernel. The installer runs this file alone, so it imports nothing of jaxpoly's."""

import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent / "cpp"
ANY_LIBRARY = "kernel-*.so"

# None of these lets the compiler reorder a sum, or assume that there is no NaN.
_FLAGS = (
    "-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-DNDEBUG", "-Wall", "-Wextra",
    "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast",
)  # fmt: skip
# The first is linked first, so that code which they share is fit for every CPU.
_TARGETS = {"baseline": (), "avx2": ("-mavx2", "-mfma")}


def library_name() -> str:
    """Holds a digest of the sources, so that a library built from others is never loaded."""
    sources = sorted([*SOURCES.glob("[a-z]*.cc"), *SOURCES.glob("[a-z]*.h")])
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    return ANY_LIBRARY.replace("*", digest.hexdigest()[:12])


def compiler() -> list[str] | None:
    """The command in `CXX`, or else the system's GCC or Clang."""
    if sys.platform == "win32":
        return None
    chosen = shlex.split(os.environ.get("CXX", ""))
    commands = [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def build(folder: Path, extra_flags: Sequence[str] = ()) -> Path:
    """Compile the library into `folder`, in place of any older one."""
    for older in folder.glob(ANY_LIBRARY):
        older.unlink()
    command = compiler()
    jaxlib = importlib.util.find_spec("jaxlib")
    if command is None or jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("The kernel needs GCC or Clang, and jaxlib for its headers.")
    units = _units(command, headers=Path(jaxlib.origin).parent / "include")

    command = [*command, *_FLAGS, *extra_flags]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.resolve()) as work:
        objects = [Path(work, f"{name}.o") for name in units]
        for arguments, output in zip(units.values(), objects, strict=True):
            subprocess.run([*command, "-c", *arguments, "-o", output], cwd=SOURCES, check=True)
        linked = Path(work, library_name())
        subprocess.run([*command, "-shared", *objects, "-o", linked], check=True)
        return linked.rename(folder / linked.name)


def _units(command: list[str], headers: Path) -> dict[str, list[str]]:
    """The compiler's arguments for each object: the handlers, and the tiles for each CPU."""
    machine = subprocess.check_output([*command, "-dumpmachine"], text=True)
    targets = _TARGETS if machine.startswith(("x86_64", "amd64")) else {"baseline": ()}
    units = {"handlers": ["-isystem", str(headers), "-O1", "handlers.cc"]}
    for name, flags in targets.items():
        units[name] = [*flags, f"-DJAXPOLY_TARGET={name}", "tiles.cc"]
    return units


if __name__ == "__main__":
    build(Path(sys.argv[1]), sys.argv[2:])
