"""The command line: parse, call the API, print."""

import re
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from bdscan.cli import supervise
from bdscan.cli.audit import audit
from bdscan.cli.check import check
from bdscan.cli.convert import convert
from bdscan.cli.doctor import doctor
from bdscan.cli.gpu_check import gpu_check
from bdscan.cli.guard import guard
from bdscan.cli.output import fail, on_standard_output
from bdscan.cli.repair import repair
from bdscan.cli.report import report, schema

app = typer.Typer(rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (check, audit, report, repair, guard, convert, doctor, gpu_check, schema):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bdscan {version('bdscan')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find backdoors in image classifiers from the model and a few clean images."""


def _formats(arguments: list[str]) -> list[str]:
    """Those asked for on a command line that could not be parsed."""
    return re.findall(r"--format[ =](\w+)", " ".join(arguments))


def run(arguments: list[str]) -> int:
    """Exit 1 means a backdoor, so no failure may leave with Python's or typer's own code."""
    try:
        return int(app(arguments, prog_name="bdscan", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        return fail(error, "", on_standard_output(_formats(arguments)))


def main() -> None:
    supervise.enabled = True
    sys.exit(run(sys.argv[1:] or ["--help"]))
