"""`jaxpoly fit`."""

import argparse

from jaxpoly._cli import series
from jaxpoly._cli.messages import say
from jaxpoly._errors import listed
from jaxpoly._files.read.rows import Options
from jaxpoly._files.read.tables import read_table
from jaxpoly._models.fields import located
from jaxpoly._vector.fit import fit


def run(arguments: argparse.Namespace) -> int:
    stated = arguments.sheet, arguments.header, arguments.decimal, (*arguments.missing,)
    options = Options(*stated, keeps_dates=arguments.series)
    table = read_table(arguments.data, arguments.columns, options)
    if table.preamble:
        say(f"left out {table.preamble}, above the table")
    with located(arguments.data):
        if arguments.series:
            model = series.fitted(table, arguments)
        else:
            support = dict(arguments.support)
            model = fit(table.columns, kind=arguments.kind, support=support, df=arguments.df)
            if arguments.df == "fit" and model.df is not None:
                say(f"estimated df = {model.df:.3g}")
    model.save(arguments.output)
    if table.skipped:
        skipped = ", ".join(f"{name!r} ({why})" for name, why in table.skipped.items())
        advice = "; --columns fits text as labels" * ("text" in table.skipped.values())
        say(f"skipped {skipped}{advice}")
    rows = len(next(iter(table.columns.values())))
    say(f"fitted {listed(table.columns, 12)} to {rows:,} rows, and saved {arguments.output}")
    return 0
