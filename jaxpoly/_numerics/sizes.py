"""Whole-number arithmetic for the sizes of blocks."""


def ceil_div(count: int, size: int) -> int:
    """How many parts of this size it takes to cover `count`."""
    return -(-count // size)


def round_up(count: int, multiple: int) -> int:
    """The least multiple that is at least `count`."""
    return ceil_div(count, multiple) * multiple


def power_of_two_below(count: int) -> int:
    """The greatest power of two that is at most `count`, which is positive."""
    return 1 << (count.bit_length() - 1)


def power_of_two_above(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()
