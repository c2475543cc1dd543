"""`bdscan audit`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BaseModel, Field, ValidationError

from bdscan.cli.flags import GATE, SCANNING, VerboseOption, flag, input_paths, with_settings
from bdscan.cli.output import show
from bdscan.cli.progress import progress_bar
from bdscan.errors import ScanError
from bdscan.gate.configuration import configure
from bdscan.settings import Seconds, explained, flag_of
from bdscan.support import files


class _Limits(BaseModel):
    timeout: Seconds
    memory: float = Field(gt=0)
    jobs: int | None = Field(ge=1, le=4096)


def _limits(**values: Any) -> _Limits:
    try:
        return _Limits(**values)
    except ValidationError as error:
        name, rest = explained(error, values)
        raise ScanError(f"{flag_of(name)} {rest}") from error


@with_settings({**SCANNING, **GATE})
def audit(
    given: dict[str, Any],
    source: Annotated[
        str, typer.Argument(metavar="MODELS", help="A folder, a quoted glob or a manifest.")
    ],
    output: Annotated[Path, flag("DIR", "For the results. Name it again to resume.")],
    images: Annotated[Path | None, flag("DIR|NPZ", "For models that have none of theirs.")] = None,
    jobs: Annotated[int | None, flag("N", "Models at a time. Default: one a core.")] = None,
    timeout: Annotated[str, flag("SECONDS", "For each model. Default 4h.")] = "4h",
    memory: Annotated[float, flag("GB", "For each model. Default 16.")] = 16,
    scheduler: Annotated[str | None, flag("ADDRESS", "Run on this Dask cluster.")] = None,
    tls_ca_file: Annotated[Path | None, flag("FILE", "The cluster's authority.")] = None,
    tls_cert: Annotated[Path | None, flag("FILE", "Our certificate.")] = None,
    tls_key: Annotated[Path | None, flag("FILE", "Its key, if in another file.")] = None,
    verbose: VerboseOption = False,
) -> int:
    """Scan many models, each in its own process.

    Exit 1 if any is backdoored, else 2 if any failed, else 3 if any is inconclusive, else 0.
    """
    from bdscan.audit import cluster, isolation, run, sources, summary

    asked = _limits(timeout=timeout, memory=memory, jobs=jobs)
    allowed = isolation.Limits(asked.timeout, asked.memory)
    if (tls_ca_file or tls_cert or tls_key) and not (tls_ca_file and tls_cert and scheduler):
        raise ScanError("TLS needs --scheduler, --tls-ca-file and --tls-cert. Give all three.")
    with progress_bar(verbose) as progress, ExitStack() as stack:
        chosen = configure(given)
        entries = sources.entries(source, images, chosen.settings, output)
        for name in summary.FILES:
            files.check_output(output / name, input_paths(given, source, images))
        scanner: run.Scanner
        if scheduler:
            tls = cluster.Tls(tls_ca_file, tls_cert, tls_key) if tls_ca_file and tls_cert else None
            workers = stack.enter_context(cluster.connect(scheduler, tls, allowed))
            scanner, slots = workers.run, asked.jobs or workers.slots
        else:
            here = isolation.Local(allowed, asked.jobs, len(entries), chosen.settings.device)
            scanner, slots = here.run, here.slots
        results = run.run(entries, scanner, slots, output, progress)
        rows = summary.write(results, chosen.policy, output)
    show(summary.table(rows))
    return summary.exit_code(rows, chosen.policy)
