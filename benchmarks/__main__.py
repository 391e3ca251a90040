"""Measure jaxpoly against its peers, and print the results as Markdown tables."""

import argparse
import importlib
import os
import platform
import re
import sys
import time
from importlib import metadata
from pathlib import Path

from benchmarks.common import ROOT, SMOKE, core_count, in_fresh_process

SECTIONS = (
    "sampling",
    "peers",
    "first_call",
    "gradients",
    "streams",
    "designs",
    "marginals",
    "matching",
    "nearest",
    "repair",
    "completion",
    "factors",
    "student",
    "boxes",
    "processes",
    "reliability",
    "tables",
    "fitting",
    "ways",
)
PAGES = (ROOT / "README.md", ROOT / "docs" / "performance.md")
_LIBRARIES = ("jax", "numpy", "scipy", "openturns", "pystra", "statsmodels", "gstools")


def machine() -> str:
    import jax

    installed = {dist.name.lower(): dist.version for dist in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _LIBRARIES if name in installed)
    return (
        f"Measured on {core_count()} cores of {_processor()}, with JAX's device "
        f"`{jax.devices()[0].device_kind}`.\nPython {platform.python_version()}, {versions}."
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return named[1] if named else platform.machine()


def section(name: str) -> dict[str, str]:
    try:
        return importlib.import_module(f"benchmarks.{name}").run()
    except ModuleNotFoundError as error:
        print(f"Skipped {name}: {error.name} is not installed.", file=sys.stderr)
        return {}


def write(place: str, text: str) -> None:
    """Replace what stands between `<!-- place -->` and `<!-- /place -->` in the manual."""
    opening, closing = f"<!-- {place} -->", f"<!-- /{place} -->"
    for page in PAGES:
        before, found, rest = page.read_text("utf-8").partition(opening)
        if found:
            after = rest[rest.index(closing) :]
            page.write_text(f"{before}{opening}\n\n{text}\n\n{after}", "utf-8")
            return
    raise SystemExit(f"No page has the marker {opening}. Add it to docs/performance.md.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="put the tables into the manual too")
    mode.add_argument("--smoke", action="store_true", help="tiny sizes, to see that it all runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}")
    if arguments.smoke:
        os.environ[SMOKE] = "1"

    def show(results: dict[str, str]) -> None:
        for place, text in results.items():
            print(f"\n## {place}\n\n{text}", flush=True)
            if arguments.write:
                write(place, text)

    # This process never imports JAX, so it holds no GPU that the others need.
    show({"machine": in_fresh_process(machine)})
    for name in arguments.sections or SECTIONS:
        start = time.perf_counter()
        show(in_fresh_process(section, name))
        print(f"\n({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
