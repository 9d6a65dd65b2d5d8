"""What the user's own functions may return."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Iterator
from typing import TypeVar

T = TypeVar("T")


def finished(result: T) -> T:
    """A coroutine or a generator is true, hashable and printable, but says nothing about the answer."""
    if inspect.iscoroutine(result):
        result.close()
    if isinstance(result, Awaitable | Iterator | AsyncIterator):
        raise TypeError(f"it returned an unfinished {type(result).__name__}, and not a value")
    return result
