"""`bdscan convert`."""

import os
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bdscan.cli.flags import CONFIG, LOADING, OUTPUT, ModelArgument, flag, with_settings
from bdscan.cli.session import Session
from bdscan.gate.configuration import configure
from bdscan.settings import Settings
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.gate.wall import Answer


def _convert(model: os.PathLike[str], settings: Settings, output: Path) -> "Answer":
    from bdscan.gate.wall import Answer
    from bdscan.models.resolve import resolve, serialised

    resolved = resolve(model, settings, choose=False)
    shape = resolved.model.graph.inputs[0].shape
    said = f"Wrote {output} from {resolved.format}. Its input: {shape}."
    return Answer("\n".join([said, *resolved.notes, *resolved.doubts]), serialised(resolved.model))


@with_settings({**LOADING, **CONFIG})
def convert(
    given: dict[str, Any],
    model: ModelArgument,
    output: Annotated[Path, flag("FILE", "The ONNX file to write.", group=OUTPUT)],
) -> int:
    """Convert a model to ONNX, and check the result against its own framework."""
    from bdscan.report.messages import plain

    session = Session(configure(given))
    inputs = session.gather(model, None)
    session.protect(inputs, [output])
    answer = session.run(partial(_convert, inputs.fetched, session.settings, output), inputs)
    files.write(output, answer.content)
    print(*map(plain, answer.text.split("\n")), sep="\n", file=sys.stderr)
    return 0
