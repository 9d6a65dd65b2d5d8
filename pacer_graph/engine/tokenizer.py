"""Counting with tiktoken, when the settings name an encoding."""

import asyncio
from functools import cache
from itertools import pairwise

import tiktoken

from pacer_graph.background import on_new_thread
from pacer_graph.errors import InputError

_LOAD_SECONDS = 30


@cache
def load_encoding(name: str) -> tiktoken.Encoding:
    if name not in tiktoken.registry.ENCODINGS and name not in tiktoken.list_encoding_names():
        raise InputError(f"tokenizer {name!r} is not one of tiktoken's: {', '.join(tiktoken.list_encoding_names())}.")
    # tiktoken's download has no time limit, so it gets a thread that can be left behind.
    loaded = on_new_thread(lambda: tiktoken.get_encoding(name))
    try:
        return loaded.result(_LOAD_SECONDS)
    except Exception as error:
        raise InputError(
            f"The vocabulary of tokenizer {name!r} could not be loaded ({type(error).__name__}): put it in "
            "TIKTOKEN_CACHE_DIR, or unset tokenizer to count in the served model's own tokens."
        ) from None


async def check_tokenizer(name: str | None) -> None:
    """Load it now, so that a missing vocabulary costs no tokens."""
    if name:
        await asyncio.to_thread(load_encoding, name)


def token_lengths(name: str, text: str) -> list[int]:
    encoding = load_encoding(name)
    _, starts = encoding.decode_with_offsets(encoding.encode_ordinary(text))
    return [end - start for start, end in pairwise([*starts, len(text)])]
