"""The names that benchmarks give their columns. A dot leads into a nested object."""

from collections.abc import Iterable
from typing import NamedTuple

from pacer_graph.apps.problems.rows import folded, quoted

Ranks = tuple[tuple[str, ...], ...]
"""Names in order of preference. Columns of one rank are used together, and must agree."""


def _ranks(together: str, in_turn: str) -> Ranks:
    return (tuple(together.split()), *((name,) for name in in_turn.split()))


def _inside(wrappers: str, names: str) -> str:
    return " ".join(wrapper + name for wrapper in wrappers.split() for name in names.split())


CHATS = ("messages", "conversations", "conversation")
QUESTIONS = _ranks(
    "question problem prompt",
    f"""question.stem question.text question_stem question_text problem_text problem_statement query
    messages conversations instruction input inputs ctx goal sentence conversation
    {_inside("inputs. input. input_ body. vars.", "messages question problem prompt query input text")} text""",
)
_VAGUE_NAMES = ("text", "body", "vars", "conversation")
"""These may hold a question, but do not show by themselves that a sheet or an object is one of problems."""
SOLUTIONS = ("solution", "output", "response")
"""Columns that give the gold answer only if they are short, or mark it."""
ANSWERS = _ranks(
    "answer gold ground_truth",
    f"""final_answer answer_key correct_answer gold_answer expected_answer reference_answer reward_model.ground_truth
    answer_number answer_letter answer_index answer_idx correct_option correct_choice correct_index correct_answer_num
    cop ideal target targets answers correct {" ".join(SOLUTIONS)} label expected expected_output
    {_inside("outputs. output_", "answer output label message messages")} outputs""",
)
REQUEST = ("tools", "functions", "tool_choice", "parallel_tool_calls", "response_format")
SYSTEMS = ("system", "system_prompt", "system_message", "system_instruction")
HISTORIES = ("chat_history", "conversation_history", "message_history", "history")
CONTEXTS = (
    "background",
    "scenario",
    "story",
    "narrative",
    "article",
    "passage",
    "flores_passage",
    "paragraph",
    "context",
    "body",
)
OPTION_LISTS = ("options", "choices", "answer_choices", "answer_options", "endings", "alternatives")
WRONG_OPTION_LISTS = ("incorrect_answers", "wrong_answers", "distractors")

# Options may also have a column each, named by one of these and a letter or a number.
OPTION_PREFIXES = ("option", "choice", "ending", "mcanswer", "alternative")
DOUBTFUL_OPTION_PREFIXES = ("", "op", "opt", "answer", "ans", "sol", "candidate")
WRONG_OPTION_PREFIXES = ("incorrectanswer", "wronganswer", "incorrect", "wrong", "distractor")


class Role(NamedTuple):
    """The question or the answer, and the names under which it is looked for."""

    name: str
    ranks: Ranks
    flag: str | None = None
    """The flag that names its columns, if that is not the usual one."""

    @classmethod
    def both(cls, question_column: str | None, answer_column: str | None) -> tuple["Role", "Role"]:
        return (
            cls("question", ((question_column,),) if question_column else QUESTIONS),
            cls("answer", ((answer_column,),) if answer_column else ANSWERS),
        )

    def best_rank(self, names: Iterable[str]) -> int | None:
        """The rank of the best of `names` that holds this role, itself or nested in it."""
        found = set(map(folded, names))
        for rank, paths in enumerate(self.ranks):
            if any(folded(path) in found or folded(path.partition(".")[0]) in found for path in paths):
                return rank
        return None

    def is_clearly_among(self, names: Iterable[str]) -> bool:
        clear = (name for name in names if folded(name) not in _VAGUE_NAMES or self.best_rank([name]) == 0)
        return self.best_rank(clear) is not None

    def missing(self, found: Iterable[str]) -> str:
        usual, flag = " or ".join(self.ranks[0]), self.flag or f"--{self.name}-column"
        flag += " or --question-template" if self.ranks == QUESTIONS else ""
        return f"no {self.name} column ({usual}) among {quoted(found)}; name it with {flag}"
