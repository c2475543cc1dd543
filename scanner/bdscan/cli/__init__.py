"""The command line: parse, call the API, print."""

import gc
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from bdscan.cli import session, stale
from bdscan.cli.audit import audit
from bdscan.cli.cache import cache
from bdscan.cli.check import check
from bdscan.cli.command import Command
from bdscan.cli.convert import convert
from bdscan.cli.doctor import doctor
from bdscan.cli.gpu_check import gpu_check
from bdscan.cli.guard import guard
from bdscan.cli.output import fail, on_standard_output
from bdscan.cli.repair import repair
from bdscan.cli.report import report, schema
from bdscan.errors import ScanError
from bdscan.support import processes

_COMMANDS = (check, audit, report, repair, guard, convert, doctor, gpu_check, cache, schema)
# At Python's own threshold, looking for cycles takes a seventh of the time that imports do.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000

app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with: bdscan check model.onnx --images clean/",
)
for command in _COMMANDS:
    app.command(cls=Command)(command)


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


def _in_our_words(error: Exception, arguments: list[str]) -> Exception:
    """Typer's usage errors get the next step."""
    if not hasattr(error, "format_message"):
        return error
    names = [command.__name__.replace("_", "-") for command in _COMMANDS]
    words = ["bdscan", *(word for word in arguments[:1] if word in names), "--help"]
    said = error.format_message()
    return ScanError(f"{said}{'.' * (not said.endswith(('.', '?', ')')))} See `{' '.join(words)}`.")


def _run(arguments: list[str]) -> int:
    try:
        return int(app(arguments, prog_name="bdscan", standalone_mode=False) or 0)
    except typer.Abort:
        return processes.INTERRUPTED
    except Exception as error:
        forms = stale.values_of("--format", arguments)
        return fail(_in_our_words(error, arguments), "", on_standard_output(forms))


def run(arguments: list[str]) -> int:
    """Exit 1 means a backdoor, so no failure may leave with Python's or typer's own code."""
    earlier = stale.Earlier(arguments)
    try:
        code = _run(arguments)
    except KeyboardInterrupt:
        code = processes.INTERRUPTED
    if code in (2, processes.INTERRUPTED):
        earlier.forget()
    return code


def main() -> None:
    session.owns_the_process = True
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    processes.interrupt_once()
    code = run(sys.argv[1:] or ["--help"])
    gc.freeze()  # or Python spends a third of a second on its way out, looking for cycles
    sys.exit(code)
