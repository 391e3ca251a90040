"""Where the code has two ways to do one job, the time of each. docs/architecture.md lists them."""

from benchmarks.common import duration, table
from benchmarks.ways import compiling, matching, panels, paths, repair


def run() -> dict[str, str]:
    rows = []
    for topic in (compiling, paths, matching, panels, repair):
        for job, one, time_one, other, time_other in topic.cases():
            rows.append(
                [job, f"{one}: {duration(time_one())}", f"{other}: {duration(time_other())}"]
            )
    return {"ways": table(["Job", "One way", "The other"], rows)}
