"""`jaxpoly fit`."""

import argparse

from jaxpoly._cli.messages import say
from jaxpoly._files.read.tables import read_table
from jaxpoly._models.fields import located
from jaxpoly._vector.fit import fit

_LISTED = 12


def run(arguments: argparse.Namespace) -> int:
    table = read_table(arguments.data, arguments.columns)
    with located(arguments.data):
        vector = fit(table.columns, kind=arguments.kind)
    vector.save(arguments.output)
    if table.skipped:
        say("skipped " + ", ".join(f"{name!r} ({why})" for name, why in table.skipped.items()))
    names, rows = list(table.columns), len(next(iter(table.columns.values())))
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    listed = ", ".join(map(repr, names[:_LISTED]))
    say(f"fitted {listed}{more} to {rows:,} rows, and saved {arguments.output}")
    return 0
