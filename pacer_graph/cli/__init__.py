"""The `pacer` command. Commands import what they need when they run, so that `--help` is quick."""

import logging
import sys
from collections.abc import Collection
from importlib import import_module

import typer

from pacer_graph.cli.help import GroupedHelp
from pacer_graph.errors import InputError, PacerError

COMMANDS = {
    "solve": "Answer one question.",
    "batch": "Answer a file of questions.",
    "serve": "Offer PACER as an OpenAI-compatible endpoint.",
    "review": "Repeat only the review and the vote of saved runs.",
    "report": "Write a saved run, or a comparison of evaluations, as a web page.",
    "eval": "Measure what each method gains and costs on your model.",
    "tune": "Choose settings from an evaluation's folder.",
    "audit": "Show what the guard would have done to logged calls.",
    "doctor": "Check a server, and say what to change.",
    "local": "Run a program with PACER_BASE_URL set to the embedded model.",
}


def build_app(loaded: Collection[str]) -> typer.Typer:
    """Commands that are not `loaded` are only listed."""
    app = typer.Typer(
        help="Sample many reasoning traces, cancel the unstable ones, review once, and vote.",
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, summary in COMMANDS.items():
        module = "evaluate" if name == "eval" else name
        command = getattr(import_module(f"{__name__}.{module}"), module) if name in loaded else lambda: None
        # What follows the program in `pacer local` is the program's.
        parsing = {"allow_interspersed_args": name != "local"}
        app.command(name, cls=GroupedHelp, help=summary, context_settings=parsing)(command)
    return app


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from pacer_graph.apps.reports.terminal import note

        note(record.getMessage())


_NOTES = _Notes()


def main() -> None:
    """Exit status: 0 answered, 1 failed or no answer, 2 wrong usage or input."""
    logging.getLogger("pacer_graph").addHandler(_NOTES)
    try:
        build_app(loaded=sys.argv[1:])(prog_name="pacer")
    except (PacerError, OSError) as error:
        from pacer_graph.apps.reports.terminal import note

        note(f"pacer: {error}")
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
