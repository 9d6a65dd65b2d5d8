"""The kind `code`: a reply's code, compared without regard to layout and comments. It is never run."""

from pacer_graph.answers.code.finding import code_in, other_code
from pacer_graph.answers.code.normal_form import normal_form
from pacer_graph.answers.fences import fenced_blocks
from pacer_graph.answers.kinds.base import Answer, AnswerKind, Unusable
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion

_SEVERAL = "the reply has several different blocks of code, and only one was taken"


class CodeAnswer(AnswerKind):
    instruction = "Think it through, then give the complete code in one fenced block at the end of your reply."
    insists = is_whole_reply = True

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        reply = split_thinking(completion.text)[1]
        if (code := code_in(reply)) is None:
            if fenced_blocks(reply):
                raise Unusable("the reply has several blocks of code, and the last is only one step or one case")
            return None
        is_one = all(self.same(other, code) for other in other_code(reply))
        return Answer(code, code, doubt=None if is_one else _SEVERAL)

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        # Among a review's sentences, code with no fence may be a candidate that it only quotes.
        reply, answer = split_thinking(completion.text)[1], self.read(completion)
        return answer if answer and (answer.text == reply.strip() or fenced_blocks(reply)) else None

    def same(self, a: str, b: str) -> bool:
        return normal_form(a) == normal_form(b)
