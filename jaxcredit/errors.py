"""The errors and warnings that jaxcredit raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input, or a request past a stated limit. The message names the place, cause and remedy."""


class ModelWarning(UserWarning):
    """The figures follow from the parameters, but the parameters are doubtful."""


@contextmanager
def place(where: object) -> Iterator[None]:
    """Put `where` in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def unknown(what: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a word outside `known`, suggesting the nearest one."""
    options = list(known)
    near = difflib.get_close_matches(str(given), options, n=1, cutoff=0.5)
    listed = ", ".join(options[:14]) + (", ..." if len(options) > 14 else "")
    hint = f"did you mean '{near[0]}'? " if near else ""
    return InputError(f"unknown {what} {given!r}; {hint}known: {listed or 'none'}")


def wrong_kind(what: str, given: object, expected: str) -> InputError:
    """The error for an argument of the wrong type."""
    kind = f"the class {given.__name__}" if isinstance(given, type) else f"of type {type(given).__name__}"
    return InputError(f"{what} is {kind}; give {expected}")
