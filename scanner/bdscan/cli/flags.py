"""The flags that are settings. Commands share them, and Settings checks their values."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

LOADING = {
    "arch": ("NAME", "For bare weights: timm:NAME, torchvision:NAME or module:factory."),
    "weights": ("KEY", "The set of weights, or the file of a folder or archive, among several."),
    "revision": ("REV", "The branch, tag or commit of an hf:// model."),
    "trust_code": ("", "Load formats that can run code, such as pickles."),
    "converter_python": ("PATH", "Convert with this environment's frameworks."),
    "convert_timeout": ("SECONDS", "Default 900."),
    "size": ("H,W", "For a model that takes any image size."),
}
READING = {
    "labels": ("FILE", "Class names in the order of the outputs, or a table of files and labels."),
    "pixel_max": ("1|255", "White, before mean and std. Inferred."),
    "mean": ("R,G,B", "Subtracted from the pixels. Inferred."),
    "std": ("R,G,B", "Divides the pixels. Inferred."),
    "channel_order": ("rgb|bgr", "As the model takes it. Inferred."),
    "layout": ("nchw|nhwc", "As the model takes it. Inferred."),
    "resize": ("crop|stretch|pad", "How images are brought to size. Inferred."),
    "input": ("NAME", "The image input, among several."),
    "input_values": ("NAME=V,...", "Values for the model's other inputs, such as keep_prob=1."),
    "logits": ("NAME", "The class scores, among several outputs."),
    "images_per_class": ("N", "Use at most this many."),
}
SEARCHING = {
    "profile": ("NAME", "quick, standard (default), thorough or paper."),
    "alpha": ("RATE", "The false-alarm rate. Default 0.05."),
    "classes": ("A,B,...", "Scan only these classes, by number or name."),
    "time_limit": ("SECONDS", "Stop with what is known. Also 10m or 2h."),
    "detectors": ("A,B,...", "Of default, neural-cleanse and tabor."),
    "layer": ("NAME", "Also search at this inner tensor, or auto."),
    "baseline": ("MODEL", "A model that you trust, such as the last version."),
    "seed": ("N", "For every random choice. Default 0."),
}
MACHINE = {
    "engine": ("NAME", "auto (default), onnxruntime, torch or forward."),
    "device": ("NAME", "auto (default), cpu, cuda or cuda:N."),
    "threads": ("N", "CPU threads. Default: every core."),
}
VARIANTS = {
    "objective": ("NAME", "j (default), jp, jc, jpc or soft."),
    "bounds": ("clip|box", "How pixels stay in range."),
    "norm": ("l2|l1", "How a perturbation is measured."),
    "pi": ("SHARE", "The images that must flip. Default 0.8."),
    "confusion": ("", "Correct for class confusion."),
    "null": ("NAME", "gamma, inverse-gaussian or exponential."),
    "naive_null": ("", "Fit the null to all pairs."),
    "step": ("SIZE", "Algorithm 1 with this fixed step."),
}
CONFIG = {
    "config": ("FILE", "Settings in TOML. Default: the nearest bdscan.toml or pyproject.toml."),
    "no_config": ("", "Read no settings file."),
}
GATE = {"fail_on": ("VERDICT", "inconclusive (default), backdoored or never.")}
SCANNING = {**READING, **SEARCHING, **MACHINE, **VARIANTS, **LOADING, **CONFIG}

IMAGES, OUTPUT, RESOURCES, CLUSTER = "Images", "Output", "Machine", "Cluster"
_OPTIONS = "Options"
_GROUPS: dict[str, dict[str, tuple[str, str]]] = {
    IMAGES: {name: READING[name] for name in ("labels", "images_per_class")},
    OUTPUT: {},
    "Pipelines": GATE | CONFIG,
    "The scan": SEARCHING,
    "Opening the model": LOADING | {n: READING[n] for n in ("input", "input_values", "logits")},
    "Preprocessing": READING,
    RESOURCES: MACHINE,
    CLUSTER: {},
    "Variants of the paper's test, for --profile paper": VARIANTS,
    _OPTIONS: {},
}
GROUPS = tuple(_GROUPS)
"""The titles in a command's help, in order. A flag is under the first that has it."""

Command = Callable[..., int]


def flag(metavar: str, description: str, *names: str, group: str = _OPTIONS) -> Any:
    return typer.Option(
        *names, metavar=metavar or None, help=description, show_default=False, rich_help_panel=group
    )


def _parameter(name: str) -> inspect.Parameter:
    metavar, description = {**SCANNING, **GATE}[name]
    group = next(title for title, flags in _GROUPS.items() if name in flags)
    option = flag(metavar, description, "--" + name.replace("_", "-"), group=group)
    # Values stay text here. Settings checks them, in the same way for flags and for Python.
    kind = Annotated[str | None, option] if metavar else Annotated[bool | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)


def with_settings(names: Sequence[str] | dict[str, Any]) -> Callable[[Command], Command]:
    """Give a command these flags. It gets those that were used as its first argument."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**values: Any) -> int:
            given = {name: value for name in names if (value := values.pop(name)) is not None}
            return command(given, **values)

        _, *own = inspect.signature(command).parameters.values()
        parameters = [*own, *map(_parameter, names)]
        vars(wrapper)["__signature__"] = inspect.Signature(parameters)
        wrapper.__annotations__ = {item.name: item.annotation for item in parameters}
        return wrapper

    return decorate


ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A file or folder, hf://owner/name or an MLflow URI.")
]
_IMAGES = "Clean images: a folder, a zip or tar archive, .npz, .npy, parquet or idx."
ImagesOption = Annotated[Path, flag("PATH", _IMAGES, group=IMAGES)]
OptionalImages = Annotated[Path | None, flag("PATH", _IMAGES, group=IMAGES)]
ArtifactsOption = Annotated[
    Path | None, flag("DIR", "Save triggers here, as PNG and NPZ.", group=OUTPUT)
]
VerboseOption = Annotated[
    bool, flag("", "Log even when no terminal is there.", "--verbose", group=OUTPUT)
]


def input_paths(given: dict[str, Any], *others: str | Path | None) -> list[Path]:
    """What the command line names to be read."""
    named = (given.get(name) for name in ("labels", "config", "baseline"))
    return [Path(item) for item in (*others, *named) if item]
