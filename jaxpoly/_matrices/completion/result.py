"""What a completion takes and gives."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxpoly._numerics.arrays import AnyArray, Flag, Matrix

Pattern = Bool[AnyArray, "d d"]


class Completion(NamedTuple):
    """If neither flag is set, the stated entries are at or near the limit of what can exist."""

    matrix: Matrix  # has the stated entries, even if none was `found`
    found: Flag
    impossible: Flag
    blame: Float[AnyArray, " d"]  # for a failure: how much each variable has to do with it
