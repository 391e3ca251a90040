"""`jaxpoly check`."""

import argparse
import sys
from pathlib import Path
from typing import Any

import orjson

from jaxpoly import plot
from jaxpoly._array.array import RandomArray
from jaxpoly._cli.destination import protect
from jaxpoly._files.write.atomic import atomic_output
from jaxpoly._matching.infeasible import InfeasibleCorrelationError
from jaxpoly._models.load import load_with_sources
from jaxpoly._processes.field import RandomField
from jaxpoly._processes.series import RandomSeries
from jaxpoly._vector.vector import RandomVector

_NOT_MET = 1


def run(arguments: argparse.Namespace) -> int:
    try:
        model, sources = load_with_sources(arguments.model)
    except InfeasibleCorrelationError as error:
        if arguments.json:
            _print_json(_reason(error))
        else:
            print(error)
        return _NOT_MET
    report = model.report()
    if arguments.plot:
        protect(sources, arguments.plot)
        _save_overview(model, arguments.plot)
    if arguments.json:
        _print_json({"status": "repaired" if report.largest_change else "met", **report.to_dict()})
    else:
        print(report)
    return 0


def _reason(error: InfeasibleCorrelationError) -> dict[str, Any]:
    pairs = [
        {"first": first, "second": second, "target": target, "lower": lower, "upper": upper}
        for (first, second), target, lower, upper in error.pairs
    ]
    return {
        "status": "infeasible",
        "message": str(error),
        "cause": error.cause,
        "variables": error.variables,
        "pairs": pairs,
        "least_eigenvalue": error.least_eigenvalue,
    }


def _print_json(document: dict[str, Any]) -> None:
    """In UTF-8 whatever the console's encoding, with null for NaN and the infinities."""
    sys.stdout.buffer.write(orjson.dumps(document, option=orjson.OPT_INDENT_2) + b"\n")


def _save_overview(model: RandomArray | RandomSeries, path: Path) -> None:
    if isinstance(model, RandomVector):
        figure = plot.overview(model)
    elif isinstance(model, RandomField):
        figure = plot.field(model)
    elif isinstance(model, RandomSeries):
        figure = plot.paths(model)
    else:
        raise ValueError(
            "There is no picture of a model with conditions or a fixed number of steps. Leave out "
            "`--plot`, or save the model that it was made from."
        )
    with atomic_output(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower() or "png", dpi=120)
