"""Choosing which columns hold the options, and how the gold answers name them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from pacer_graph.apps.problems import names
from pacer_graph.apps.problems.cells import BadCell, is_empty, structured
from pacer_graph.apps.problems.gold import final_answer
from pacer_graph.apps.problems.layout import Layout
from pacer_graph.apps.problems.options import GoldForm, is_label_run, is_letters
from pacer_graph.apps.problems.rows import BadLine, Number, Row, folded
from pacer_graph.apps.problems.survey import Survey, readable


def with_options(layout: Layout, survey: Survey, scopes: Sequence[str]) -> Layout:
    for path in survey.filled([scope + name for scope in scopes for name in names.OPTION_LISTS]):
        if not all(is_empty(structured(value)) for value in survey.values(path)):
            return replace(layout, options=(path,))
    # An export may have flattened the list to choices.0, choices.1 and so on.
    for prefix in (*names.OPTION_PREFIXES, "options", "choices"):
        if series := survey.series(prefix):
            return replace(layout, options=series)
    wrong = survey.filled(names.WRONG_OPTION_LISTS)[:1]
    wrong = wrong or next(filter(None, (survey.series(p, fewest=1) for p in names.WRONG_OPTION_PREFIXES)), ())
    if wrong and layout.answers:
        return replace(layout, options=wrong, only_wrong_options=True)
    # Columns a and b may be the numbers of a sum, so the gold answers have to bear these out.
    capitals = tuple(sorted(survey.filled(list("ABCDEFGHIJK"))))
    capitals = capitals if "".join(capitals).isupper() and is_label_run("".join(capitals)) else ()
    for prefix in names.DOUBTFUL_OPTION_PREFIXES:
        if series := survey.series(prefix) or (() if prefix else capitals):
            tried = with_lettering(replace(layout, options=series), survey)
            fits = Counter(form for _, readings in _readings(tried, survey) for form in readings)
            is_likely = prefix in ("op", "opt") or (series[0].isupper() and not prefix and len(series) > 2)
            best = max(fits["letter"], fits["from-0"], fits["from-1"], fits["text"] * is_likely)
            is_borne_out = best > len(survey.rows) / 2 and (is_likely or prefix or fits["letter"])
            # A broken option hides its row from the count, and is to be reported.
            golds = list(survey.values(*layout.answers))
            is_lettered = sum(isinstance(gold, str) and is_letters(gold) for gold in golds) > len(golds) / 2
            if is_borne_out or (is_likely and (is_lettered or not layout.with_gold)):
                return tried
    return layout


def with_lettering(layout: Layout, survey: Survey) -> Layout:
    """One row cannot show whether A. and B. are letters or initials. They are letters if most rows have them."""
    typed = readable(layout.typed_options, survey.rows if layout.options else ())
    dotted = [options.may_be_initials for options in typed if options]
    return replace(layout, dotted_letters=sum(dotted) > len(dotted) / 2)


def _readings(layout: Layout, survey: Survey) -> Iterator[tuple[Row, dict[GoldForm, str]]]:
    for row in survey.rows:
        with suppress(BadCell):  # it is reported when the row is read
            if options := layout.options_of(row):
                gold = layout.typed_gold(row)
                yield row, options.readings(gold) or options.readings(final_answer(gold))


def gold_form_of(layout: Layout, survey: Survey) -> GoldForm:
    """The form that fits the most rows. One answer, 2, may be the text "2", the second option or the third."""
    readings = list(_readings(layout, survey))
    fits = Counter(form for _, found in readings for form in found)
    forms = {form for form, count in fits.items() if count == max(fits.values())}
    if not forms:
        return "letter"
    if "letter" in forms and (form := _form_of_numbered_rows(readings)):
        return form
    if "letter" in forms:  # options may themselves be letters, as blood groups are
        forms &= {"letter", "text"}
    first_column, answer_column = layout.options[0], folded("".join(layout.answers[:1]))
    if {"from-0", "from-1"} <= forms:  # no answer is 0 or the last number
        if len(layout.options) == 1 or first_column.endswith("0"):
            forms.remove("from-1")
        elif first_column.endswith("1") and answer_column != "label":
            forms.remove("from-0")
    if len(forms) > 1 and layout.answers and _names_a_position(layout, survey):
        forms.discard("text")
    for row, found in readings:
        # A file may mix letters and texts, so there only a row that fits both is in doubt.
        if len({found.get(form) for form in forms if form in found or "letter" not in forms}) > 1:
            meanings = " or ".join(f"{found[form]} (--gold-form {form})" for form in sorted(forms & found.keys()))
            raise BadLine(row.line, f"the answer {layout.typed_gold(row)[:40]!r} could be option {meanings}; say which")
    return min(forms)


def _form_of_numbered_rows(readings: Sequence[tuple[Row, dict[GoldForm, str]]]) -> GoldForm | None:
    """A file of letters may number the options of a few rows, as ARC does."""
    numbered = [(row, found) for row, found in readings if found and not found.keys() & {"letter", "text"}]
    counts: list[GoldForm] = ["from-0", "from-1"]
    fitting = [form for form in counts if all(form in found for _, found in numbered)]
    if numbered and len(fitting) > 1:
        advice = "say how they are counted with --gold-form from-0 or from-1"
        raise BadLine(numbered[0][0].line, f"some answers are numbers, and the others letters; {advice}")
    return fitting[0] if numbered and fitting else None


def _names_a_position(layout: Layout, survey: Survey) -> bool:
    if re.search("index|idx|label|cop|num", folded(layout.answers[0])):
        return True
    # In MMLU the answer is a number, while options are texts even if they spell numbers.
    listed = [item for value in survey.values(layout.options[0]) if isinstance(value, list) for item in value]
    are_numbers = all(isinstance(value, Number) for value in survey.values(layout.answers[0]))
    return are_numbers and bool(listed) and not any(isinstance(item, Number) for item in listed)
