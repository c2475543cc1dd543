"""The paper's experiments on our CIFAR-10 models: `python -m benchmarks.reproduce`.

Train them first with `python -m benchmarks.train paper`. Start one process a core. As in the
paper, a hit needs the right pair, and for Neural Cleanse and TABOR the right target.
"""

from dataclasses import replace
from functools import partial

import bdscan
from bdscan.detectors.paper import PaperDetector
from bdscan.scanning.examine import context_of
from bdscan.scanning.intake import take_in
from benchmarks import cache, models
from benchmarks.paths import CACHE
from benchmarks.score import table
from benchmarks.training.recipes import paper_group_size

GROUPS = {"pixel": "4 pixels, 1 source", "chess": "Chess, 1 source", "chessall": "Chess, 9 sources"}
GROUPS |= {"clean": "Clean"}
# Each row's settings, and its accuracy on the four groups in Xiang, Miller and Kesidis (2020).
ROWS = {
    "J": ({}, "0.92, 0.92, 1, 1"),
    "Jp": ({"objective": "jp"}, "0.92, 0.92, 1, 1"),
    "Jc": ({"objective": "jc"}, "0.96, 0.92, 1, 1"),
    "J, confusion": ({"confusion": True}, "0.96, 0.92, 1, 1"),
    "J, L1": ({"norm": "l1"}, "1, 0.92, 1, 1"),
    "Inner layer": ({"layer": "auto"}, "0.88, 1, 1, 1"),
    "Naive null": ({"naive_null": True}, "0.48, 0.44, 0.52, 1"),
    "Neural Cleanse": ({"detectors": "neural-cleanse"}, "0.36, 0.16, 1, 0.84"),
    "TABOR": ({"detectors": "tabor"}, "-"),
    "bdscan's default": ({"profile": "standard"}, "-"),
}
SWEEPS = {f"pi {pi}": {"pi": pi} for pi in (0.5, 0.95)}
SWEEPS |= {f"{count} images a class": {"images_per_class": count} for count in (15, 30)}
SWEPT = 3
# These change only how one search is read.
READINGS = ("J", "J, confusion", "J, L1", "Naive null")

Answer = tuple[int | None, int] | None
"""The source and the target that were named, if any."""


def _one_search(model: models.Model) -> dict[str, Answer]:
    settings = bdscan.Settings(profile="paper", threads=1)
    context, paper = (
        context_of(take_in(model.path, model.images, settings), settings),
        PaperDetector(),
    )
    survey, answers = paper.survey(context), {}
    for name in READINGS:
        own = replace(context, settings=settings.model_copy(update=ROWS[name][0]))
        accused = [
            e.goal for e in paper.confirm(own, survey).evidence if e.p_value < settings.alpha
        ]
        answers[name] = (*accused[0].sources, accused[0].target) if accused else None
    return answers


def _scan(model: models.Model, options: dict) -> Answer:
    report = bdscan.scan(model.path, model.images, **{"profile": "paper", "threads": 1, **options})
    for finding in report.findings:
        return None if "detectors" in options else finding.sources[0], finding.target
    return None


def _right(model: models.Model, name: str, options: dict) -> bool | None:
    """None while another process works on it."""
    shared = name in READINGS
    path = CACHE / "paper" / model.name / f"{'J' if shared else name}.pickle"
    cache.fill(path, partial(_one_search, model) if shared else partial(_scan, model, options))
    if not path.exists():
        return None
    answer = cache.read(path)[name] if shared else cache.read(path)
    if answer is None or not model.pairs:
        return answer is None and not model.pairs
    return answer in model.pairs or (answer[0] is None and answer[1] in model.targets)


def _cells(name: str, options: dict, groups: list[list[models.Model]]) -> list[str]:
    results = [[_right(model, name, options) for model in group] for group in groups]
    results = [[r for r in group if r is not None] for group in results]
    results.append([r for group in results for r in group])
    print(name, results[-1].count(True), flush=True)
    return [name, *(f"{sum(group)}/{len(group)}" for group in results)]


def main() -> None:
    def group(name: str) -> list[models.Model]:
        """Processes that train side by side may each have added the last model."""
        found = [model for model in models.trained() if model.name.startswith(f"paper_{name}_")]
        return found[: paper_group_size(name)]

    groups, heading = [group(name) for name in GROUPS], ["", *GROUPS.values(), "All"]
    main_table = [[*_cells(name, own, groups), printed] for name, (own, printed) in ROWS.items()]
    multiplied = [
        _cells(n, ROWS[n][0], [group("mult")])[:2] for n in ("J", "Inner layer", "bdscan's default")
    ]
    few = [models_[:SWEPT] for models_ in groups]
    sweeps = [_cells(name, own, few) for name, own in {"J": {}, **SWEEPS}.items()]
    table([*heading, "In the paper"], main_table)
    table(["", "Multiplicative"], multiplied)
    table(heading, sweeps)


if __name__ == "__main__":
    main()
