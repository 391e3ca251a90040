"""Equinox modules without the overhead, which is longer than a small draw takes."""

from typing import Any, TypeVar

import equinox as eqx

_M = TypeVar("_M", bound=eqx.Module)


class Module(eqx.Module):
    """A module whose bound methods are plain ones: Equinox would wrap each in a pytree."""

    __getattribute__ = object.__getattribute__


def assembled(cls: type[_M], **fields: Any) -> _M:
    """A module with these fields, without a call of its constructor."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module


def replaced(module: _M, **changes: Any) -> _M:
    """A copy of a module with some fields changed, without a call of its constructor."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **changes)
    return copy
