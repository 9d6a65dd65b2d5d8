"""The kind `code`: a reply's code, compared without regard to layout and comments. It is never run."""

from pacer_graph.answers.code.finding import code_in
from pacer_graph.answers.code.normal_form import normal_form
from pacer_graph.answers.fences import fenced_blocks
from pacer_graph.answers.kinds.base import AnswerKind
from pacer_graph.answers.thinking import split_thinking


class CodeAnswer(AnswerKind):
    instruction = "Think it through, then give the complete code in one fenced block at the end of your reply."
    insists = is_whole_reply = True

    def read(self, text: str, prompt: str = "") -> str | None:
        return code_in(split_thinking(text)[1])

    def read_review(self, text: str, prompt: str = "") -> str | None:
        # Among a review's sentences, code with no fence may be a candidate that it only quotes.
        reply = split_thinking(text)[1]
        code = code_in(reply)
        return code if code == reply.strip() or fenced_blocks(reply) else None

    def same(self, a: str, b: str) -> bool:
        return normal_form(a) == normal_form(b)
