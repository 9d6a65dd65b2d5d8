"""The argument and the flags that say how to read a file of questions."""

from pathlib import Path
from typing import Annotated, Literal

import typer

_FILE = "JSON Lines, JSON, CSV, TSV, xlsx or Parquet, plain or gzipped, up to 100 MB."
_QUESTION = "Default: question, problem, prompt or the like. A dot leads into a nested column."
_TEMPLATE = "Build the question from several columns, as in 'Subject: {{subject}}. {{body}}'."
_ANSWER = "Default: answer, gold, ground_truth or the like. A dot leads into a nested column."
_CONTEXT = "A column to show before the question. Repeatable. Default: passage, context, body or the like."
_OPTIONS = "The column of a question's options, or repeated, a column for each. Default: options, choices or the like."
_GOLD_FORM = "How a gold answer names its option. Default: the form that fits the file."
_TOOLS = "A JSON file of tools in OpenAI's, Anthropic's or LangChain's form. They take the place of the rows' own."

QuestionsFile = Annotated[Path, typer.Argument(help=_FILE)]
QuestionColumn = Annotated[str | None, typer.Option(help=_QUESTION)]
QuestionTemplate = Annotated[str | None, typer.Option(help=_TEMPLATE)]
AnswerColumn = Annotated[str | None, typer.Option(help=_ANSWER)]
ContextColumns = Annotated[list[str] | None, typer.Option(help=_CONTEXT)]
OptionsColumns = Annotated[list[str] | None, typer.Option(help=_OPTIONS)]
IgnoredColumns = Annotated[list[str] | None, typer.Option(help="A column that is no part of the problem. Repeatable.")]
GoldForm = Annotated[Literal["letter", "text", "from-0", "from-1"] | None, typer.Option(help=_GOLD_FORM)]
Tools = Annotated[Path | None, typer.Option(metavar="FILE", help=_TOOLS)]
Encoding = Annotated[str | None, typer.Option(help="Such as cp1251. Default: Unicode or Windows-1252.")]
