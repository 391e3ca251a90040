"""Checks the `jaxtyping` annotations of arguments and results, and no others.

Public functions explain a wrong argument themselves, and the tests read those messages.
"""

import ast
import functools
import importlib.machinery
import inspect
import sys
import types
import typing

import jaxtyping
import numpy as np

__name__ = "jaxpoly.shape_checks"  # so that warnings point past the wrappers, at the test


def _options(annotation):
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _is_checkable(annotation):
    options = _options(annotation)
    return all(isinstance(option, type) and option is not typing.Any for option in options) and any(
        issubclass(option, jaxtyping.AbstractArray) for option in options
    )


def _check(value, annotation, what):
    options = _options(annotation)
    # To NumPy, a scalar and an array of no dimension are one thing.
    forms = [value, np.asarray(value)] if isinstance(value, np.generic) else [value]
    if not any(isinstance(form, options) for form in forms):
        raise AssertionError(f"{what} is {value!r:.200}, not {annotation}")


def _outline(value):
    """All that a check can see of a value."""
    return (type(value), value.shape, value.dtype) if hasattr(value, "dtype") else (type(value),)


def checked(function):
    annotations = getattr(function, "__annotations__", {})
    wanted = {name: hint for name, hint in annotations.items() if _is_checkable(hint)}
    if not wanted or not inspect.isfunction(function):
        return function
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount]
    named = wanted.keys() & code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    passed = set()  # checking is slow, and most calls repeat the shapes of an earlier one

    def check(values):
        outline = tuple((name, *_outline(value)) for name, value in values.items())
        if outline in passed:
            return
        with jaxtyping.jaxtyped("context"):
            for name, value in values.items():
                _check(value, wanted[name], f"`{name}` of {function.__qualname__}")
        passed.add(outline)

    @functools.wraps(function)
    def call(*args, **kwargs):
        given = dict(zip(positional, args, strict=False), **kwargs)
        values = {name: value for name, value in given.items() if name in named}
        check(values)
        result = function(*args, **kwargs)
        if "return" in wanted:
            check(values | {"return": result})
        return result

    return call


def install(package):
    """Check the functions and methods of each of the package's modules as it is imported."""

    class Decorate(ast.NodeTransformer):
        def visit_FunctionDef(self, node):  # nested functions are left alone
            decorator = ast.copy_location(ast.Name("__check_shapes__", ast.Load()), node)
            node.decorator_list.append(decorator)
            return node

    class Loader(importlib.machinery.SourceFileLoader):
        def get_code(self, fullname):
            tree = Decorate().visit(ast.parse(self.get_source(fullname), self.path))
            return compile(tree, self.path, "exec", dont_inherit=True)

        def exec_module(self, module):
            module.__check_shapes__ = checked
            super().exec_module(module)

    class Finder:
        @staticmethod
        def find_spec(name, path=None, target=None):
            if name.partition(".")[0] != package:
                return None
            spec = importlib.machinery.PathFinder.find_spec(name, path)
            if spec and type(spec.loader) is importlib.machinery.SourceFileLoader:
                spec.loader = Loader(name, spec.origin)
            return spec

    sys.meta_path.insert(0, Finder)
