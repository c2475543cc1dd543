"""HTML pages from the templates beside this file. Every value is escaped."""

import base64
from functools import cache

import jinja2

from bdscan.report import audits, chart, messages, rows


def _shown(value: object) -> object:
    return messages.plain(value) if type(value) is str else value


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bdscan.report"),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(words=messages, rows=rows, audits=audits, chart=chart)
    environment.filters["png"] = lambda b: f"data:image/png;base64,{base64.b64encode(b).decode()}"
    return environment.get_template(name)
