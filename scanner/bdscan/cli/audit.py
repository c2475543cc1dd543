"""`bdscan audit`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import BaseModel, Field, ValidationError

from bdscan.audit import folder
from bdscan.cli.flags import (
    CLUSTER,
    GATE,
    IMAGES,
    OUTPUT,
    RESOURCES,
    SCANNING,
    VerboseOption,
    flag,
    input_paths,
    with_settings,
)
from bdscan.cli.output import FORMATS, Destination, deliver, known_formats, show
from bdscan.cli.progress import progress_bar
from bdscan.cli.session import Interrupted
from bdscan.errors import ScanError
from bdscan.gate.configuration import configure, is_uri
from bdscan.settings import Seconds, explained, flag_of
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.audit.sources import Listing
    from bdscan.report.model import Audit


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


def _inputs(listing: "Listing") -> Iterator[Path]:
    from bdscan.gate.inputs import of_images, of_model

    entries = listing.entries
    yield from listing.manifests
    yield from {entry.settings.labels for entry in entries if entry.settings.labels}
    for images in {entry.images for entry in entries if entry.images}:
        yield from of_images(images).members
    for model in {name for e in entries for name in (e.model, e.settings.baseline) if name}:
        yield from () if is_uri(model) else of_model(Path(model)).members


def _tell(audit: "Audit", forms: list[str], output: Path) -> None:
    """One format also goes to standard output, as from `check`. Otherwise the table does."""
    from bdscan.report.messages import plain

    form = forms[0] if len(forms) == 1 else "text"
    if whole := {"json": folder.SUMMARY, "html": folder.INDEX}.get(form):
        show((output / whole).read_text(encoding="utf-8"))
    else:
        deliver(audit, [Destination(form)])
    lines = [f"Saved {output / folder.BY_FORMAT[f]}" for f in forms if f in folder.BY_FORMAT]
    lines.append(f"The index is {output / folder.INDEX}")
    (show if form == "text" else sys.stderr.write)("".join(f"{plain(line)}\n" for line in lines))


@with_settings({**SCANNING, **GATE})
def audit(
    given: dict[str, Any],
    paths: Annotated[
        list[str],
        typer.Argument(metavar="MODELS...", help="Folders, models, quoted globs or manifests."),
    ],
    output: Annotated[Path, flag("DIR", "For the results. Name it again to resume.", group=OUTPUT)],
    images: Annotated[
        Path | None, flag("PATH", "For models that have none of theirs.", group=IMAGES)
    ] = None,
    forms: Annotated[
        list[str] | None,
        flag(
            "NAME",
            f"Also one report of all models: {', '.join(FORMATS)}. Repeat for several.",
            "--format",
            group=OUTPUT,
        ),
    ] = None,
    jobs: Annotated[
        int | None, flag("N", "Models at a time. Default: one a core.", group=RESOURCES)
    ] = None,
    timeout: Annotated[str, flag("SECONDS", "For each model. Default 4h.", group=RESOURCES)] = "4h",
    memory: Annotated[float, flag("GB", "For each model. Default 16.", group=RESOURCES)] = 16,
    scheduler: Annotated[
        str | None, flag("ADDRESS", "Run on this Dask cluster.", group=CLUSTER)
    ] = None,
    tls_ca_file: Annotated[
        Path | None, flag("FILE", "The cluster's authority.", group=CLUSTER)
    ] = None,
    tls_cert: Annotated[Path | None, flag("FILE", "Our certificate.", group=CLUSTER)] = None,
    tls_key: Annotated[
        Path | None, flag("FILE", "Its key, if in another file.", group=CLUSTER)
    ] = None,
    verbose: VerboseOption = False,
) -> int:
    """Scan many models, each in its own process.

    Exit 1 if any is backdoored, else 2 if any failed, else 3 if any is inconclusive, else 0.
    """
    from bdscan.audit import cluster, isolation, run, sources, summary

    asked, forms = _limits(timeout=timeout, memory=memory, jobs=jobs), known_formats(forms or [])
    allowed = isolation.Limits(asked.timeout, asked.memory)
    if (tls_ca_file or tls_cert or tls_key) and not (tls_ca_file and tls_cert and scheduler):
        raise ScanError("TLS needs --scheduler, --tls-ca-file and --tls-cert. Give all three.")
    if images and not images.exists():
        raise ScanError(f"There is no {images}. Give --images a folder of images or an .npz.")
    with progress_bar(verbose) as progress, ExitStack() as stack:
        chosen, named = configure(given), input_paths(given, *paths, images)
        stack.enter_context(folder.locked(output))
        folder.forget(output, named)
        listing = sources.listed(paths, images, chosen, output)
        for name in (
            folder.SUMMARY,
            folder.TABLE,
            folder.INDEX,
            *filter(None, map(folder.BY_FORMAT.get, forms)),
        ):
            files.check_output(output / name, chain(named, _inputs(listing)))
        scanner: run.Scanner
        if scheduler:
            tls = cluster.Tls(tls_ca_file, tls_cert, tls_key) if tls_ca_file and tls_cert else None
            workers = stack.enter_context(cluster.connect(scheduler, tls, allowed))
            scanner, slots = workers.run, asked.jobs or workers.slots
        else:
            here = isolation.Local(
                allowed, asked.jobs, len(listing.entries), chosen.settings.device
            )
            scanner, slots = here.run, here.slots
        try:
            results = run.run(listing.entries, scanner, slots, output, progress)
        except KeyboardInterrupt:
            raise Interrupted(
                f"No summary was written. Finished models are saved in {output / folder.RESULTS}:"
                " run the same command to scan the rest."
            ) from None
        done = summary.write(results, listing.skipped, chosen.policy, output, forms)
    _tell(done, forms, output)
    return summary.exit_code(done, listing.withheld, chosen.policy)
