"""The command line: parse, call the API, print."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from bdscan.cli.check import check
from bdscan.cli.convert import convert
from bdscan.cli.doctor import doctor
from bdscan.cli.output import fail

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (check, convert, doctor):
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


def _asks_for_json(arguments: list[str]) -> bool:
    return "--format json " in " ".join([*arguments, ""]).replace("=", " ").lower()


def run(arguments: list[str]) -> int:
    """Exit 1 means a backdoor, so no failure may leave with Python's or typer's own code."""
    try:
        return int(app(arguments, prog_name="bdscan", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        return fail(error, "", "json" if _asks_for_json(arguments) else "text")


def main() -> None:
    sys.exit(run(sys.argv[1:] or ["--help"]))
