"""The kind `code`: a reply's code, compared without regard to layout and comments. It is never run."""

from collections import Counter
from collections.abc import Iterable, Sequence

from pacer_graph.answers.code.finding import code_in, other_code
from pacer_graph.answers.code.normal_form import normal_form
from pacer_graph.answers.fences import fenced_blocks
from pacer_graph.answers.kinds.base import AnswerKind, Unusable
from pacer_graph.answers.spellings import named_by_commonest
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion


class CodeAnswer(AnswerKind):
    instruction = "Think it through, then give the complete code in one fenced block at the end of your reply."
    insists = is_whole_reply = True

    def __init__(self) -> None:
        super().__init__()
        self._counts = Counter[str]()

    def read(self, text: str, prompt: str = "") -> str | None:
        return code_in(split_thinking(text)[1])

    def read_review(self, text: str, prompt: str = "") -> str | None:
        # Among a review's sentences, code with no fence may be a candidate that it only quotes.
        reply = split_thinking(text)[1]
        code = code_in(reply)
        return code if code == reply.strip() or fenced_blocks(reply) else None

    def same(self, a: str, b: str) -> bool:
        return normal_form(a) == normal_form(b)

    def why_no_answer(self, said: Completion) -> Unusable | None:
        if fenced_blocks(split_thinking(said.text)[1]):
            return Unusable("the reply has several blocks of code, and the last is only one step or one case")
        return None

    def doubt(self, said: Completion, answer: str) -> tuple[str, str] | None:
        if any(not self.same(code, answer) for code in other_code(split_thinking(said.text)[1])):
            return "several_answers", "the reply has several different blocks of code, and only one was taken"
        return None

    async def fit(self, answers: Sequence[str]) -> None:
        self._counts = Counter(answers)

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        return named_by_commonest(await super().group(answers), self._counts)
