"""Rendering a page: one file, no script, no network, and every value escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pacer_graph.apps.reports.charts import short_number

_templates = Environment(
    loader=PackageLoader("pacer_graph.apps.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(short=short_number, thousands="{:,}".format)


def render(template: str, **values: Any) -> str:
    return _templates.get_template(template).render(**values)
