"""Run the benchmarks, each in a fresh process, and write a table and a plot."""

import argparse
import importlib
import os
import platform
from importlib import metadata

from benchmarks.common import RESULTS, Row, in_fresh_process

SECTIONS = (
    "sampling",
    "peers",
    "streams",
    "marginals",
    "matching",
    "repair",
    "nearest",
    "gradients",
)


def machine() -> str:
    import jax

    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpy", "scipy"))
    return (
        f"Device: {jax.devices()[0].device_kind} ({platform.machine()}, {os.cpu_count()} CPU "
        f"threads). Python {platform.python_version()}, {versions}."
    )


def section(name: str) -> list[Row]:
    try:
        return importlib.import_module(f"benchmarks.{name}").run()
    except ModuleNotFoundError as error:
        return [(name, f"skipped: {error.name} is not installed", "")]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}")
    RESULTS.mkdir(exist_ok=True)
    # This process must not hold the GPU while the others need it.
    lines = [in_fresh_process("benchmarks.__main__", "machine")]
    print(lines[0], flush=True)
    for name in chosen:
        rows = in_fresh_process("benchmarks.__main__", "section", name)
        table = [f"\n## {name.capitalize()}\n", "| what | measured | target |", "|---|---|---|"]
        table += [f"| {' | '.join(row)} |" for row in rows]
        print("\n".join(table), flush=True)
        lines += table
    (RESULTS / "results.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(f"\nWritten to {RESULTS}")


if __name__ == "__main__":
    main()
