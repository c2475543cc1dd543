"""`bdscan convert`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from bdscan import files
from bdscan.cli.flags import LOADING, ModelArgument, flag, with_settings
from bdscan.settings import parse_settings


@with_settings(LOADING)
def convert(
    given: dict[str, Any],
    model: ModelArgument,
    output: Annotated[Path, flag("FILE", "The ONNX file to write.")],
) -> int:
    """Convert a model to ONNX, and check the result against its own framework."""
    files.check_output(output, [Path(model)])
    settings = parse_settings(given)

    from bdscan.conversion.resolve import resolve, serialised
    from bdscan.report.text import plain

    resolved = resolve(model, settings)
    files.write(output, serialised(resolved.model))
    shape = resolved.model.graph.inputs[0].shape
    print(plain(f"Wrote {output} from {resolved.format}. Its input: {shape}."), file=sys.stderr)
    return 0
