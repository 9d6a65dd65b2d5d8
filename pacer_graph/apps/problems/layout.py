"""What each column of a file is for. The user's `Hints` and the usual names of columns fill in a `Layout`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pacer_graph.apps.problems.options import GoldForm
from pacer_graph.apps.problems.rows import folded, quoted
from pacer_graph.errors import InputError

Ranks = tuple[tuple[str, ...], ...]
"""Names in order of preference. Columns of one rank are used together, and must agree."""


def _ranks(together: str, in_turn: str) -> Ranks:
    return (tuple(together.split()), *((name,) for name in in_turn.split()))


def _inside(wrappers: str, names: str) -> str:
    return " ".join(wrapper + name for wrapper in wrappers.split() for name in names.split())


_SPAN = "gen_ai. attributes.gen_ai."
"""What OpenTelemetry's names start with."""

# The names that benchmarks and logs give their columns.
CHATS = ("messages", "conversations", "conversation")
QUESTIONS = _ranks(
    "question problem prompt",
    f"""question.stem question.text question_stem question_text problem_text problem_statement query
    messages conversations instruction input inputs ctx goal sentence conversation
    {_inside("inputs. input. input_ body. vars.", "messages question problem prompt query input text")} text
    request.messages request.input {_inside(_SPAN, "input.messages")}""",
)
_VAGUE_NAMES = ("text", "body", "vars", "conversation", "request", "attributes")
"""These may hold a question, but do not show by themselves that a sheet or an object is one of problems."""
SOLUTIONS = ("solution", "output", "response")
"""Columns that give the gold answer only if they are short, or mark it."""
ANSWERS = _ranks(
    "answer gold ground_truth",
    f"""final_answer answer_key correct_answer gold_answer expected_answer reference_answer reward_model.ground_truth
    answer_number answer_letter answer_index answer_idx correct_option correct_choice correct_index correct_answer_num
    cop ideal target targets answers correct {" ".join(SOLUTIONS)} label expected expected_output
    {_inside("outputs. output_", "answer output label message messages")} outputs
    {_inside(_SPAN, "output.messages")}""",
)
OUTPUTS = (
    *_inside("outputs. output_", "messages message output").split(),
    *f"output response outputs {_inside(_SPAN, 'output.messages')}".split(),
)
"""Those of `ANSWERS` in which a log keeps what the model replied."""
REQUEST = ("tools", "functions", "tool_choice", "parallel_tool_calls", "response_format")
TOOL_LISTS = ("tools", "functions", "definitions")
"""What the name of a column of tools ends with."""
TRACED_REQUEST = (*(f"extra.invocation_params.{name}" for name in REQUEST), *_inside(_SPAN, "tool.definitions").split())
TRACED_SYSTEMS = tuple(_inside(_SPAN, "system_instructions").split())
# A LangSmith run's own `session_id` is its project.
CONVERSATION_IDS = tuple(
    f"""conversation_id thread_id {_inside("metadata. extra.metadata.", "conversation_id thread_id session_id")}
    {_inside(_SPAN, "conversation.id")}""".split()
)
MODELS = tuple(
    f"""model model_name {_inside("outputs. output. response. inputs. input. request. body.", "model")}
    extra.metadata.ls_model_name {_inside("extra.invocation_params.", "model model_name")}
    {_inside(_SPAN, "response.model request.model")}""".split()
)
RESPONSE_LINKS = ("previous_response_id", *_inside("inputs. request. body.", "previous_response_id").split())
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

# Options may also have a column each, named by one of these and a letter or a number, as in choices.0.
OPTION_PREFIXES = ("option", "choice", "ending", "mcanswer", "alternative", "options", "choices")
SHORT_OPTION_PREFIXES = ("op", "opt")
DOUBTFUL_OPTION_PREFIXES = ("", "answer", "ans", "sol", "candidate")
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


PLACEHOLDER = re.compile(r"\{\{([^{}\n]+)\}\}")
GOLD_FORMS: dict[GoldForm, str] = {
    "letter": "the letter of an option",
    "text": "the text of an option",
    "from-0": "the position from 0 of an option",
    "from-1": "the position from 1 of an option",
}


@dataclass(frozen=True)
class Layout:
    """Which columns make up a question and its answer, and how their cells are written.

    Each column is given by its name, in which a dot leads into a nested object or a list.
    """

    # The question
    questions: tuple[str, ...]
    """They must agree. With a template, they are the columns that it names."""
    template: str | None = None
    spare_chats: tuple[str, ...] = ()
    """Where the rows that have no question keep their conversation."""
    contexts: tuple[str, ...] = ()
    """Shown before the question."""
    named_contexts: tuple[str, ...] = ()
    """Those of `contexts` that are shown with their column's name."""
    inputs: tuple[str, ...] = ()
    """What an instruction is to be applied to. It is shown after the instruction."""

    # The conversation
    has_chats: bool = False
    """Whether the questions are written as lists of messages."""
    has_conversations: bool = False
    """Whether the file is one of conversations or tool calls. Its plainest rows are then such, too."""
    system: tuple[str, ...] = ()
    """The column of the system message, if it stands apart."""
    instructions: tuple[str, ...] = ()
    """As `system`, but the chat may have a system message of its own as well."""
    history: tuple[str, ...] = ()
    """The column of the turns that came before a plain question."""
    request: tuple[str, ...] = ()
    """The columns of a row's own tools, response format and the like."""
    unseen: tuple[str, ...] = ()
    """Those of `system` and `request` that the first rows have no use for. A later row still may."""
    tools: Sequence[dict[str, Any]] = ()
    """Those of `--tools`, which take the place of a row's own."""
    sends_tools: bool = False
    """Whether every request gets tools from elsewhere."""
    is_log: bool = False
    """Whether the assistant's turns are the answers. `answers` is then the column of a run's output, if any."""

    # The options
    options: tuple[str, ...] = ()
    """One column that holds them all, or a column for each."""
    only_wrong_options: bool = False
    """Whether the answer is one more option, to be shuffled in among the others."""
    dotted_letters: bool = False
    """Whether the file letters its options A., B. and so on. If not, the A. of "A. Lincoln" is an initial."""
    letters_numbered_options: bool = False
    """Whether a question that lists its own options as (1), (2) and so on gets letters in their place."""

    # The gold answer
    with_gold: bool = True
    answers: tuple[str, ...] = ()
    """They must agree. With none, the gold answer is the reply that ends the chat."""
    answer_format: str | None = None
    """The one that the user has given, if any."""
    gold_form: GoldForm = "letter"
    gold_in_list: bool = False
    """Whether each answer is a list of one that was exported as text."""
    has_calls: bool = False
    """Whether the gold answers are tool calls, so that an empty list means no call."""

    left_out: tuple[str, ...] = ()

    @property
    def holds_requests(self) -> bool:
        """Whether it is OpenAI's batch file, whose messages were written to be sent as they are."""
        return folded(self.questions[0]) == "body.messages"

    @property
    def parts(self) -> tuple[str, ...]:
        """The columns that are sent beside the question."""
        return (*self.seen(self.system), *self.instructions, *self.history, *self.contexts, *self.inputs, *self.options)

    @property
    def parent(self) -> str:
        """The object that the question lies in, if any. Its other fields count as columns."""
        return "" if self.template else self.questions[0].rpartition(".")[0]

    def seen(self, paths: Sequence[str]) -> list[str]:
        return [path for path in paths if path not in self.unseen]

    def describe(self) -> str:
        """One line that says which columns are used, and which are left out."""
        answer = quoted(self.answers) if self.answers else "the last reply"
        if self.is_log and not self.answers and (self.tools or self.seen(self.request)):
            answer = "each turn of the assistant"
        answer += f" ({GOLD_FORMS[self.gold_form]})" if self.options else ""
        options = quoted(self.options) + " (shuffled)" * self.only_wrong_options
        options += " (A., B. and so on taken for their letters)" * self.dotted_letters
        system, request = [*self.seen(self.system), *self.instructions], self.seen(self.request)
        parts = [
            f"question {quoted([*system, *self.history, *self.questions, *self.inputs, *self.spare_chats])}",
            f"request {quoted(request)}" if request else "",
            "tools from --tools" if self.tools else "",
            f"context {quoted(self.contexts)}" if self.contexts else "",
            f"options {options}" if self.options else "",
            f"answer {answer}" if self.with_gold or self.is_log or self.only_wrong_options else "",
        ]
        return f"Columns: {'; '.join(filter(None, parts))}. Left out: {quoted(self.left_out)}."


@dataclass(frozen=True)
class Hints:
    """The part of a layout that the user has given with flags. The rest is guessed."""

    question_column: str | None = None
    answer_column: str | None = None
    context_columns: Sequence[str] = ()
    options_columns: Sequence[str] = ()
    ignored_columns: Sequence[str] = ()
    gold_form: GoldForm | None = None
    encoding: str | None = None
    answer_format: str | None = None
    question_template: str | None = None
    names_contexts: bool = False
    """Whether `context_columns` are shown with their names. An evaluation's folder is filed under the text without."""
    has_schema: bool = False
    """Whether the user gave the answers' schema, which takes the place of a row's own response format."""
    tools: Sequence[dict[str, Any]] = ()
    """As `tools.read_tools` gives them. They take the place of a row's own."""
    sends_tools: bool = False
    """Whether `--extra-body` gives every request its tools."""

    @property
    def roles(self) -> tuple[Role, Role]:
        question, answer = Role.both(self.question_column, self.answer_column)
        if self.question_template is None:
            return question, answer
        if self.question_column:
            raise InputError("Give --question-template or --question-column, not both.")
        columns = columns_in(self.question_template)
        if self.answer_column and folded(self.answer_column) in map(folded, columns):
            raise InputError(f"--question-template would show the model the answers in {self.answer_column!r}.")
        return Role("question", (columns,), "--question-template"), answer


def columns_in(template: str) -> tuple[str, ...]:
    if not (columns := tuple(dict.fromkeys(name.strip() for name in PLACEHOLDER.findall(template)))):
        raise InputError("--question-template names no column; put each in double braces, as in {{subject}}.")
    return columns
