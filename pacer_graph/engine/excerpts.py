"""The end of a trace, cut by the tokens of its stream or of a tiktoken encoding."""

import asyncio
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import msgspec
import numpy as np
import tiktoken

from pacer_graph.answers.thinking import MARKER, reply_span, without_markers
from pacer_graph.background import on_new_thread
from pacer_graph.errors import InputError
from pacer_graph.records import Completion, Excerpt
from pacer_graph.settings import Settings

# Kept even under smaller budgets: it holds the write-up, and lets a later review ask for more.
_LEAST_TOKENS = 4096
_LONGEST_MARKERS = 200  # the cut may fall inside a run of them
_PARAGRAPH = "\n\n"
_ENDING_LENGTH = 300  # every trace keeps this much, and a checkpoint holds hundreds of them


def make_excerpt(text: str, lengths: Sequence[int], settings: Settings) -> Excerpt:
    """`lengths` are the characters in each of the stream's tokens."""
    keep = max(_LEAST_TOKENS, settings.rationale_tokens, settings.solution_tokens)
    reply_start, reply_end = reply_span(text)
    if not text[reply_start:reply_end].strip():
        reply_start = 0  # all thinking, which is then the only write-up there is
    write_up_length = len(without_markers(text[reply_start:], _PARAGRAPH))
    if settings.tokenizer:
        text = without_markers(text, _PARAGRAPH)
        kept = token_lengths(settings.tokenizer, text)[-keep:]
    else:
        text, kept = _end_without_markers(text, list(lengths[-keep:]))
    size = sum(kept)
    return {
        "text": text[len(text) - size :],
        "token_lengths": msgspec.json.encode(kept)[1:-1].decode().replace(",", " "),
        "write_up_start": size - write_up_length,
    }


def _end_without_markers(text: str, lengths: list[int]) -> tuple[str, list[int]]:
    """`lengths` cover the end of `text`. A marker's characters are taken off the tokens that hold them."""
    text = text[-sum(lengths) - _LONGEST_MARKERS :]
    if without_markers(text) == text:
        return text, lengths
    token, token_start = 0, len(text) - sum(lengths)
    shortened = list(lengths)
    for marker in MARKER.finditer(text):
        while token < len(lengths) and token_start < marker.end():
            token_end = token_start + lengths[token]
            shortened[token] -= max(0, min(token_end, marker.end()) - max(token_start, marker.start()))
            if token_end >= marker.end():
                shortened[token] += len(_PARAGRAPH)
                break
            token, token_start = token + 1, token_end
    return without_markers(text, _PARAGRAPH), shortened


def last_tokens(excerpt: Excerpt | None, count: int) -> str:
    if excerpt is None or count == 0:
        return ""
    if count > excerpt["token_lengths"].count(" "):
        return excerpt["text"].strip()
    size = sum(map(int, excerpt["token_lengths"].rsplit(" ", count)[1:]))
    return excerpt["text"][len(excerpt["text"]) - size :].strip()


def ending_of(completion: Completion, scored_tokens: int | None = None) -> str:
    """The last few lines of a trace, or those up to the token that got it cancelled."""
    text = completion.text
    if scored_tokens and len(scored_at := np.flatnonzero(~np.isnan(completion.confidences))) >= scored_tokens:
        text = text[: len(text) - sum(completion.token_lengths[scored_at[scored_tokens - 1] + 1 :])]
    return without_markers(text[-_ENDING_LENGTH - _LONGEST_MARKERS :], _PARAGRAPH).strip()[-_ENDING_LENGTH:]


def write_up(excerpt: Excerpt) -> str:
    start = excerpt["write_up_start"]
    return ("\u2026" if start < 0 else "") + excerpt["text"][max(0, start) :].strip()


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
