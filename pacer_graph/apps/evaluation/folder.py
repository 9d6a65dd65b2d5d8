"""An evaluation's folder: what its pools were sampled with, and where each file lies."""

import hashlib
import json
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Annotated, Any, Self, TypedDict, TypeVar

import msgspec
import numpy as np
from filelock import FileLock, Timeout

from pacer_graph.apps.evaluation.log import Log
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.errors import InputError
from pacer_graph.files import write_text
from pacer_graph.records import Completion, Status, ToolCall
from pacer_graph.settings import Measure
from pacer_graph.stored.keys import why_pools_differ

FOLDER_FORMAT = 1

RUN_EVAL_AGAIN = "Run the same `pacer eval` again, which samples nothing that the folder already has."

N = TypeVar("N", int, float)
_AtLeastOne = Annotated[int, msgspec.Meta(ge=1)]


class _Problem(TypedDict):
    question: str
    answer: str
    line: int


class Recording(msgspec.Struct, omit_defaults=True):
    """One whole attempt, as a line of a file holds it."""

    format: int
    attempt: int
    status: Status
    reason: str | None
    tokens: int
    prompt_tokens: int
    text: str
    token_lengths: bytes
    """Characters in each token, as little-endian uint32."""
    confidences: bytes
    """One for each token, as little-endian float64. NaN where there was none."""
    tool_calls: list[ToolCall] = msgspec.field(default_factory=list)
    top_token: bytes = b""
    """As `confidences`, which are under the measure top_k. It may be empty."""
    answer: str | None = None
    correct: bool | None = None
    """These two are for a trace that was recorded elsewhere with them."""
    model: str = ""
    """Its name in the models file. Each model's attempts are numbered from 0."""
    usage_is_estimated: bool = False

    @classmethod
    def of(cls, attempt: int, completion: Completion, measure: Measure = "top_k", model: str = "") -> Self:
        both = (completion.confidences, completion.other_confidences)
        top_k, top_token = map(_packed, both if measure == "top_k" else reversed(both))
        ended = completion.status, completion.reason, completion.tokens, completion.prompt_tokens
        lengths, calls = _packed(completion.token_lengths), list(completion.tool_calls)
        whole = cls(FOLDER_FORMAT, attempt, *ended, completion.text, lengths, top_k, calls, top_token, model=model)
        return msgspec.structs.replace(whole, usage_is_estimated=completion.usage_is_estimated)

    def completion(self, measure: Measure = "top_k") -> Completion:
        ended = self.status, self.reason, self.text, self.tokens, self.prompt_tokens
        confidences = _unpacked("d", self.confidences if measure == "top_k" else self.top_token)
        lengths, estimated = _unpacked("I", self.token_lengths), self.usage_is_estimated
        return Completion(*ended, lengths, confidences, tool_calls=self.tool_calls, usage_is_estimated=estimated)


class StoredReply(TypedDict):
    status: Status
    reason: str | None
    tokens: int
    prompt_tokens: int
    text: str
    """The write-up, without the thinking."""
    stated: str | None


class CachedReview(msgspec.Struct):
    format: int
    key: str
    reply: StoredReply


def _packed(values: "array[N]") -> bytes:
    return np.asarray(values, f"<{values.typecode}").tobytes()


def _unpacked(typecode: str, data: bytes) -> "array[Any]":
    return array(typecode, np.frombuffer(data, f"<{typecode}").astype(typecode).tobytes())


@contextmanager
def locked_folder(path: Path, parts: Sequence[str]) -> Iterator[None]:
    """Make a folder with these subfolders, and keep other commands out of it."""
    lock = FileLock(path / ".lock")
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)  # it will hold conversations
        for part in parts:
            (path / part).mkdir(exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{path}: another evaluation or audit is using this folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder ({error.strerror}).") from None
    try:
        yield
    finally:
        lock.release()


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._manifest = path / "manifest.json"

    def locked(self) -> AbstractContextManager[None]:
        if (self.path / "audit.json").exists():
            raise InputError(f"{self.path} is an audit's folder, and an evaluation needs one of its own.")
        return locked_folder(self.path, ("pools", "reviews", "choices"))

    def sampled_with(self, model: str = "") -> dict[str, Any] | None:
        """None if nothing of this model has been sampled yet. The model that is in no models file has no name."""
        return self._claims().get(model)

    def claim(self, samplings: Mapping[str, dict[str, Any]]) -> None:
        """Refuse pools that these models sampled in any other way."""
        stored, wanted = self._claims(), json.loads(json.dumps(samplings))
        if stored and ("recorded" in stored.get("", {})) != ("recorded" in wanted.get("", {})):
            raise InputError(f"{self.path} cannot hold both recorded and sampled traces: use another --out.")
        for model in stored.keys() & wanted.keys():
            was, now = stored[model], wanted[model]
            if differences := "; ".join(
                f"{name} was {was.get(name)!r:.80} and is now {now.get(name)!r:.80}"
                for name in sorted({*was, *now})
                if was.get(name) != now.get(name)
            ):
                whose = f" of {model}" if model else ""
                raise InputError(
                    f"{self.path} holds pools{whose} sampled differently ({differences}): use another --out."
                    + why_pools_differ(was, now)
                )
        if wanted.keys() - stored.keys():
            named = {**stored, **wanted}
            manifest = {"format": FOLDER_FORMAT, "sampled_with": named.pop("", {})}
            write_text(self._manifest, json.dumps({**manifest, "models": named} if named else manifest, indent=2))

    def _claims(self) -> dict[str, dict[str, Any]]:
        if not any((self.path / "pools").iterdir()):
            return {}
        try:
            manifest = json.loads(self._manifest.read_bytes())
            if manifest["format"] <= FOLDER_FORMAT:
                claims = {"": manifest["sampled_with"], **manifest.get("models", {})}
                return {model: dict(sampling) for model, sampling in claims.items() if sampling}
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"{self._manifest}: missing or damaged, so its pools cannot be trusted; use another --out."
            ) from None
        raise InputError(f"{self.path}: written by a newer pacer-graph; upgrade to open it.")

    def attempts(self, key: str) -> Log[Recording]:
        return Log(self.path / "pools" / _file_name(key), Recording)

    def most_together(self, key: str) -> dict[str, int]:
        """By model, how many attempts at this problem one request could hold, where sampling has shown it."""
        try:
            return msgspec.json.decode(self._choices(key).read_bytes(), type=dict[str, _AtLeastOne])
        except (OSError, msgspec.DecodeError):  # the verdict then says what it assumes
            return {}

    def keep_most_together(self, key: str, found: Mapping[str, int]) -> None:
        write_text(self._choices(key), json.dumps(found))

    def _choices(self, key: str) -> Path:
        return (self.path / "choices" / _file_name(key)).with_suffix(".json")

    def keep_problems(self, problems: Sequence[GoldProblem]) -> None:
        kept = [_Problem(question=one.question, answer=one.answer, line=one.line) for one in problems]
        write_text(self.path / "problems.json", json.dumps(kept))

    def problems(self) -> list[GoldProblem]:
        path = self.path / "problems.json"
        try:
            return [GoldProblem(**problem) for problem in msgspec.json.decode(path.read_bytes(), type=list[_Problem])]
        except (OSError, msgspec.DecodeError):
            raise InputError(f"{path}: missing or damaged. {RUN_EVAL_AGAIN}") from None

    def reviews(self, key: str) -> Log[CachedReview]:
        return Log(self.path / "reviews" / _file_name(key), CachedReview)


def key_of(problem: GoldProblem) -> str:
    """What a problem's pool is filed under: all that the model is shown."""
    if not (problem.messages or problem.request):
        return problem.question
    return json.dumps([problem.messages or problem.question, problem.request], sort_keys=True)


def _file_name(key: str) -> str:
    return f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.jsonl"
