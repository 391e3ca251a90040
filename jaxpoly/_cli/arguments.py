"""The commands, their options and their help."""

import argparse
import csv
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any, NoReturn

from jaxpoly._errors import suggestion

# The library's own lists cannot be imported without JAX. A test holds these to them.
METHODS = ("random", "antithetic", "sobol", "lhs", "matched")
KINDS = ("pearson", "spearman", "kendall", "normal")

_Add = Callable[..., argparse.Action]
_MODEL_HELP = "a TOML model, or the JSON that `jaxpoly fit` writes"
_MAIN_NOTES = """\
examples:
  jaxpoly fit weather.csv -o weather.json
  jaxpoly check model.toml --plot overview.png
  jaxpoly sample model.toml -n 1e6 -o samples.csv

a model file:
  [variables]
  load     = { dist = "gumbel_r", loc = 100, scale = 20 }
  strength = { dist = "lognorm", mean = 300, std = 30 }
  cost     = { probs = [0.1, 0.5, 0.9], values = [10, 14, 25] }

  [correlation]
  pairs = [["load", "strength", 0.3]]

exit status: 0 on success, 1 if `check` finds that the target cannot be met, 2 on bad input
"""
_SAMPLE_EXAMPLES = """\
  jaxpoly sample model.toml -n 10
  jaxpoly sample model.toml -n 1e6 --seed 7 -o samples.csv
  jaxpoly sample weather.json -n 65536 --method sobol -o samples.parquet
  jaxpoly sample model.toml -n 100 --method matched -o design.xlsx
  jaxpoly sample years.json -n 3652 --paths 100 -o decades.csv
"""
_FIT_EXAMPLES = """\
  jaxpoly fit weather.csv -o weather.json
  jaxpoly fit weather.xlsx -o weather.json --columns wind,rain --kind spearman
  jaxpoly fit station.txt -o station.json --header 12 --missing -999,M
  jaxpoly fit weather.csv -o years.json --series --period 365.25
"""
_CHECK_EXAMPLES = """\
  jaxpoly check model.toml
  jaxpoly check model.toml --json --plot overview.png

A model with `repair = true` passes, with a warning if its target had to be changed.
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in someone's script would break on the next new option.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        sentence = message if message.endswith((".", "?")) else f"{message}."
        self.exit(2, f"jaxpoly: error: {sentence} See `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version  # slower than all the rest of `--help`

        from jaxpoly._native.library import status

        print(f"jaxpoly {version('jaxpoly')} ({status()})")
        parser.exit()


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The command and its options, from the words after the program's name."""
    # argparse would take a code such as -999,-99 for an option.
    rest = iter(words)
    joined = [f"{word}={next(rest, '')}" if word == "--missing" else word for word in rest]
    parser = _build_parser()
    arguments = parser.parse_args(joined)
    if arguments.command == "fit" and not arguments.series:
        for option in ("order", "period", "seasons"):
            if getattr(arguments, option) is not None:
                parser.error(f"--{option} goes with --series")
    elif arguments.command == "fit" and arguments.df is not None:
        parser.error("a series has a Gaussian copula, so --df does not go with --series")
    return arguments


def _build_parser() -> argparse.ArgumentParser:
    summary = "Random vectors with the marginals and the correlations that you ask for."
    parser = _Parser(prog="jaxpoly", description=summary, epilog=_MAIN_NOTES)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str, notes: str) -> _Add:
        title, notes = f"{summary.capitalize()}.", f"examples:\n{notes}"
        return commands.add_parser(name, help=summary, description=title, epilog=notes).add_argument

    add = command("sample", "draw rows from a model, in constant memory", _SAMPLE_EXAMPLES)
    add("model", metavar="MODEL", type=Path, help=_MODEL_HELP)
    add("-n", required=True, type=_whole, help="how many rows or steps, such as 500 or 1e6")
    add("--paths", metavar="K", type=_whole, help="of a series, each of N steps (default: 1)")
    add("--seed", metavar="S", type=_whole, default=0, help="fixes the rows (default: 0)")
    _add_choice(add, "--method", METHODS, "how to choose the points")
    formats = ".csv, .xlsx, .parquet or .npy (default: CSV on standard output)"
    add("-o", "--output", metavar="FILE", type=Path, help=formats)

    add = command("fit", "make a model from a file of data", _FIT_EXAMPLES)
    add("data", metavar="DATA", type=Path, help=".csv, .tsv, .txt, .xlsx or .parquet")
    add("-o", "--output", metavar="MODEL.json", type=Path, required=True, help="where to save it")
    columns = "the columns to fit, as a line of CSV; text gives labels (default: all numeric)"
    add("--columns", metavar="a,b", type=_cells, help=columns)
    _add_choice(add, "--kind", KINDS, "the correlation to reproduce")
    df = "degrees of freedom of a t copula, or fit to estimate them (default: Gaussian copula)"
    add("--df", metavar="N|fit", type=_df, help=df)
    bounds = "bounds of a column, such as share=0,100 or depth=0,inf; may be repeated"
    add("--support", metavar="a=LOW,HIGH", type=_bounds, action="append", default=[], help=bounds)
    add("--series", action="store_true", help="the rows are steps in time: fit their lags too")
    add("--order", metavar="P", type=_whole, help="a series' last fitted lag (default: 1)")
    add("--period", metavar="T", type=float, help="the rows in a series' cycle, such as 365.25")
    add("--seasons", metavar="S", type=_whole, help="parts of the cycle (default: up to 12)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with data)")
    header = "the line of column names, from 1; with none, they are x0, x1, ... (default: found)"
    add("--header", metavar="LINE|none", type=_header, help=header)
    add("--decimal", metavar=".|,", choices=(".", ","), help="the decimal mark (default: found)")
    missing = "more words or numbers that stand for a missing value, such as -999"
    add("--missing", metavar="A,B", type=_cells, action="extend", default=[], help=missing)

    add = command("check", "report whether a model's target can be met, and how", _CHECK_EXAMPLES)
    add("model", metavar="MODEL", type=Path, help=_MODEL_HELP)
    add("--json", action="store_true", help="print the report as JSON")
    add("--plot", metavar="FILE", type=Path, help="an overview: .png, .svg or .pdf")
    return parser


def _add_choice(add: _Add, option: str, choices: tuple[str, ...], purpose: str) -> None:
    listed = ", ".join(choices)

    def chosen(word: str) -> str:
        if word.lower() not in choices:
            hint = suggestion(word, choices)
            raise argparse.ArgumentTypeError(f"{word!r} is not one of {listed}.{hint}")
        return word.lower()

    explained = f"{purpose}: {listed} (default: {choices[0]})"
    add(option, metavar=option[2].upper(), type=chosen, default=choices[0], help=explained)


def _whole(word: str) -> int:
    # 1.000 is a thousand to many people, so a point needs an exponent.
    if "." not in word or "e" in word.lower():
        with suppress(InvalidOperation):
            number = Decimal(word)  # a float would round a long seed
            if 0 <= number < 2**64 and number == int(number):
                return int(number)
    raise argparse.ArgumentTypeError(
        f"{word!r} is not a whole number from 0 to 2^64 - 1, written like 1000 or 1e6"
    )


def _header(word: str) -> int | str:
    if word.lower() == "none":
        return "none"
    if not (word.isdecimal() and 0 < int(word) < 2**31):
        raise argparse.ArgumentTypeError(f"{word!r} is neither a line number, from 1, nor none")
    return int(word)


def _df(word: str) -> float | str:
    if word.lower() == "fit":
        return "fit"
    with suppress(ValueError):
        if 1 <= float(word) < float("inf"):
            return float(word)
    raise argparse.ArgumentTypeError(f"{word!r} is neither a number, from 1, nor fit")


def _bounds(word: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = word.rpartition("=")
    with suppress(ValueError):
        low, high = map(float, ends.split(","))
        return name.strip(), (low, high)
    raise argparse.ArgumentTypeError(f"{word!r} is not a name and two bounds, like share=0,100")


def _cells(line: str) -> list[str]:
    cells = next(csv.reader([line.replace("\n", " ")], skipinitialspace=True), [])
    if not (words := [cell.strip() for cell in cells if cell.strip()]):
        raise argparse.ArgumentTypeError("give one or more, with commas between them")
    return words
