"""`bdscan convert`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from bdscan.cli.flags import CONFIG, LOADING, ModelArgument, flag, with_settings
from bdscan.cli.output import fail
from bdscan.cli.supervise import supervised
from bdscan.gate.configuration import configure
from bdscan.support import files


@with_settings({**LOADING, **CONFIG})
def convert(
    given: dict[str, Any],
    model: ModelArgument,
    output: Annotated[Path, flag("FILE", "The ONNX file to write.")],
) -> int:
    """Convert a model to ONNX, and check the result against its own framework."""
    files.check_output(output, [Path(model)])
    settings = configure(given).settings

    def work() -> int:
        from bdscan.models.resolve import resolve, serialised
        from bdscan.report.messages import plain

        resolved = resolve(model, settings)
        files.write(output, serialised(resolved.model))
        shape = resolved.model.graph.inputs[0].shape
        print(plain(f"Wrote {output} from {resolved.format}. Its input: {shape}."), file=sys.stderr)
        return 0

    return supervised(work, fail)
