"""What `--baseline` gains: `python -m benchmarks.baseline [--part tune|scored]`.

Each small backdoored model is a fine-tune of a clean one, which is its baseline. That clean one is
in turn scanned with each of its fine-tunes as the baseline, which shows the false alarms. Run
`benchmarks.search` first.
"""

import argparse

from bdscan.detectors.judge import judge
from bdscan.scanning import baseline
from benchmarks import models, search
from benchmarks.runs import Run
from benchmarks.score import table


def _right(run: Run, trusted: models.Model) -> list[bool]:
    """Without the baseline and with it, by the p-value alone."""
    settings, results = (
        run.settings.model_copy(update={"baseline": str(trusted.path)}),
        run.results(),
    )
    shifts = baseline.compare(run.subject, baseline.open_baseline(run.subject, settings), results)
    firsts = [judge(results, run.profile, shifts=own)[0] for own in (None, shifts)]
    if run.model.pairs:
        return [s.p_value < settings.alpha and s.target in run.model.targets for s in firsts]
    return [s.p_value >= settings.alpha for s in firsts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["tune", "scored"], default="scored")
    runs = {model.name: Run(model) for model in search.chosen(["small"], parser.parse_args().part)}
    results: dict[str, list[list[bool]]] = {"Backdoored": [], "Clean": []}
    for run in runs.values():
        base = runs.get(run.model.base)
        if run.model.pairs and base and run.finished and base.finished:
            results["Backdoored"].append(_right(run, base.model))
            results["Clean"].append(_right(base, run.model))
    lines = [
        [kind, *(f"{sum(c)}/{len(c)}" for c in zip(*own, strict=True))]
        for kind, own in results.items()
    ]
    table(["Right verdicts", "Alone", "With a baseline"], lines)


if __name__ == "__main__":
    main()
