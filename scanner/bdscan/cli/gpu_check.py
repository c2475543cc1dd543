"""`bdscan gpu-check`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bdscan.cli.flags import CONFIG, flag, with_settings
from bdscan.cli.output import show
from bdscan.cli.session import Session
from bdscan.errors import ScanError
from bdscan.gate.configuration import configure
from bdscan.settings import Settings

if TYPE_CHECKING:
    from bdscan.gate.wall import Answer


def _compare(model: object, images: Path | None, settings: Settings) -> "Answer":
    """The lines to print, and as the content, what is wrong."""
    from bdscan.engines import comparison
    from bdscan.engines.ort import OrtEngine
    from bdscan.gate.wall import Answer
    from bdscan.scanning.intake import take_in
    from bdscan.support import runtime

    if settings.device == "cpu":
        raise ScanError("gpu-check compares a GPU with the CPU. Use --device cuda or cuda:N.")
    device = runtime.choose_device("cuda" if settings.device == "auto" else settings.device)
    if model and images:
        subject = take_in(model, images, settings.model_copy(update={"device": "cpu"}))
        cpu, pool = subject.choice.engine, subject.samples.pool
    else:
        network, pool = comparison.example()
        cpu = OrtEngine(network, threads=settings.threads)
    if not cpu.bounded:
        raise ScanError("gpu-check takes image models only. Run it without a model.")
    gpu = type(cpu)(cpu.network, device)

    differences, lines = comparison.differences(gpu, cpu, pool), []
    for item in differences:
        state = "ok" if item.agrees else "differs"
        lines.append(
            f"{state:<8} {item.what:<17} {item.relative:.1e} apart, of {item.limit:.0e} allowed"
        )
    slow, fast = comparison.rates(cpu, pool), comparison.rates(gpu, pool)
    for what, rate in fast.items():
        against = f"{rate / slow[what]:.1f} times the CPU's {slow[what]:,.0f}"
        lines.append(f"{'speed':<8} {what:<17} {rate:,.0f} images a second, {against}")
    if not all(item.agrees for item in differences):
        wrong = f"{device} does not give the CPU's results. Scan with --device cpu."
        return Answer("\n".join(lines), wrong.encode())
    return Answer("\n".join([*lines, f"{device} gives the CPU's results."]))


@with_settings(["device", "threads", *CONFIG])
def gpu_check(
    given: dict[str, Any],
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="Default: a small residual network.")
    ] = None,
    images: Annotated[Path | None, flag("DIR|NPZ", "Clean images for MODEL.")] = None,
) -> int:
    """Check a GPU's results against the CPU's, and print the speed of both.

    Exit 0 if they agree, otherwise 2.
    """
    if bool(model) != bool(images):
        raise ScanError("Give both MODEL and --images, or neither.")
    session = Session(configure(given))
    inputs = session.gather(model, images) if model else None
    answer = session.run(
        partial(_compare, inputs and inputs.fetched, images, session.settings), inputs
    )
    show(answer.text + "\n")
    if answer.content:
        raise ScanError(answer.content.decode())
    return 0
