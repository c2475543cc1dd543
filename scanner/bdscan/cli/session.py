"""What the commands that open a model share: safe outputs, a confined child, and Ctrl-C."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from bdscan.gate.configuration import Configuration
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.gate.inputs import Inputs
    from bdscan.gate.wall import Answer, Wall, Work
    from bdscan.report.model import Report

owns_the_process = False
"""Only the program's own entry point may fork. Inside another program, the work is done there."""


class Interrupted(KeyboardInterrupt):
    """Its message says what was saved."""


class Session:
    def __init__(self, chosen: Configuration) -> None:
        self.chosen = chosen
        self.settings = chosen.settings
        self._wall: Wall | None = None

    def gather(self, model: str, images: Path | None) -> "Inputs":
        from bdscan.gate import inputs

        return inputs.gather(model, inputs.of_images(images) if images else None, self.settings)

    def protect(self, inputs: "Inputs | None", outputs: Iterable[Path]) -> None:
        """Fail now if an output would replace an input."""
        file = self.chosen.file.name if self.chosen.file else None
        kept = [
            self.settings.labels,
            self.settings.baseline,
            file,
            *(inputs.paths() if inputs else []),
        ]
        for path in outputs:
            files.check_output(path, [Path(item) for item in kept if item])

    def run(
        self, work: "Work", inputs: "Inputs | None", also_reads: Iterable[Path] = ()
    ) -> "Answer":
        from bdscan.gate.inputs import of_images
        from bdscan.gate.wall import Wall

        if not owns_the_process:
            return work()
        more = [of_images(path) for path in also_reads]
        self._wall = wall = Wall.around(inputs, self.settings, more) if inputs else Wall()
        try:
            return wall.run(work)
        except KeyboardInterrupt:
            if wall.cache and any(wall.cache.glob("scans/*/*")):
                raise Interrupted(
                    f"No output was written. The finished searches are saved in {wall.cache}:"
                    " run the same command to go on from there."
                ) from None
            raise

    def stamped(self, report: "Report") -> "Report":
        """With what only the command knows: its settings, their origin, and the confinement."""
        from bdscan.report.model import Confinement

        inside = Confinement(confined=False, detail="It ran inside another program.")
        known = {
            "settings": report.settings and self.settings,
            "settings_origin": self.chosen.origin(),
            "confinement": (self._wall and self._wall.confinement) if owns_the_process else inside,
        }
        return report.model_copy(update=known)
