"""The kind `choice`: the letter of one option, or the letters of several."""

from pacer_graph.answers.kinds.short import ShortAnswer
from pacer_graph.answers.short.letters import closing_letters, picked_letters
from pacer_graph.answers.short.statements import Statement


class ChoiceAnswer(ShortAnswer):
    instruction = r"Reason step by step, and put the letter of the right option, and nothing else, in \boxed{}."
    shortest_echo = 2  # a letter in the prompt's example may be the real answer too

    def from_box(self, content: str) -> str | None:
        return picked_letters(content)

    def from_two_boxes(self, first: str, gap: str, second: str) -> str:
        return f"{first} or {second}" if "or" in gap else f"{first}, {second}"

    def from_statement(self, statement: Statement) -> str | None:
        return picked_letters(statement.line if statement.line not in ("$$", "\\[") else statement.text)

    def last_resort(self, reply: str) -> str | None:
        return closing_letters(reply)

    def bucket(self, answer: str) -> str:
        return picked_letters(answer) or answer

    def same(self, a: str, b: str) -> bool:
        return self.bucket(a) == self.bucket(b)
