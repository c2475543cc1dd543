"""How every command behaves: plain help with flags grouped by purpose, and a word on Ctrl-C."""

import sys
from typing import Any

from typer.core import TyperCommand

from bdscan.cli.flags import GROUPS
from bdscan.cli.session import Interrupted

_SCAN = "model.onnx --images clean/"
EXAMPLES = {
    "check": (f"check {_SCAN}", f"check {_SCAN} --output report.json --output report.html"),
    "audit": ("audit models/ --images clean/ --output audit/ --format sarif",),
    "report": ("report report.json --output report.html", "report audit/ --format junit"),
    "repair": (f"repair {_SCAN} --output repaired.onnx",),
    "guard": ("guard report.json incoming/",),
    "convert": ("convert model.keras --output model.onnx",),
    "cache": ("cache", "cache clear"),
}


class Command(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            saved = stop if isinstance(stop, Interrupted) else "Nothing was saved."
            print(f"bdscan: Interrupted. {saved}", file=sys.stderr)
            raise

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer groups flags only in boxes, which load slowly and paste badly."""
        groups: dict[str, list[tuple[str, str]]] = {t: [] for t in ("Arguments", *GROUPS)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "rich_help_panel", None) or GROUPS[-1]
                is_argument = parameter.param_type_name == "argument"
                groups["Arguments" if is_argument else title].append(record)
        if examples := EXAMPLES.get(self.name or ""):
            with formatter.section("Example" + "s" * (len(examples) > 1)):
                for example in examples:
                    formatter.write(f"  bdscan {example}\n")
        for title, records in groups.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
