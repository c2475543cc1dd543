"""Verdicts against ground truth, as Markdown tables: `python -m benchmarks.score`.

Takes what `benchmarks.search` found through the rest of a scan, with the shipped calibration.
A hit needs the right target in the first finding, and `inconclusive` is never right.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import binomtest

from bdscan.detectors.judge import judge
from bdscan.inference import calibration
from bdscan.report.model import Finding
from bdscan.scanning.examine import context_of
from bdscan.scanning.proof import proven
from bdscan.scanning.verdict import decide
from bdscan.support import files
from benchmarks import cache, models, search
from benchmarks.paths import CACHE
from benchmarks.runs import Run


@dataclass(frozen=True)
class Row:
    model: models.Model
    verdict: str
    p_value: float | None
    findings: list[Finding]

    @property
    def right(self) -> bool:
        if self.model.group == "gradient-free" and not self.model.pairs:
            return not self.findings  # such a model is never called clean
        if self.model.pairs:
            return bool(self.findings) and self.findings[0].target in self.model.targets
        return self.verdict == "clean"


def _decide(run: Run) -> tuple:
    if not run.intake.detectors:
        return "inconclusive", None, []
    results = run.results()
    p_value = min(suspect.p_value for suspect in judge(results, run.profile))
    if p_value >= run.settings.alpha:  # the model need not be opened again
        doubts = [doubt for looks in results.looks.values() for doubt in looks[0].doubts]
        unsure = doubts or run.intake.doubts or results.failed or "sweep" in results.looks
        return "inconclusive" if unsure else "clean", p_value, []
    outcome = decide(run.subject, context_of(run.subject, run.settings, 1), results)
    outcome = proven(run.subject, run.settings, outcome)
    return outcome.verdict, outcome.p_value, outcome.findings


def rows(chosen: list[models.Model], profile: str = "standard", seed: int = 0) -> list[Row]:
    """Of those that have been searched."""
    folder = CACHE / "verdicts" / files.sha256(calibration.PATH)[:12] / f"{profile}-{seed}"
    runs = (Run(model, profile, seed) for model in chosen)
    paths = {}
    for run in (run for run in runs if run.finished):
        paths[run.model] = folder / f"{run.model.name}.pickle"
        cache.fill(paths[run.model], partial(_decide, run))
    found = [Row(model, *cache.read(path)) for model, path in paths.items() if path.exists()]
    if missing := len(chosen) - len(found):
        print(f"Left out, as not searched or still being scored: {missing} models.\n")
    return found


def share(some: list[Row], counts: Callable[[Row], bool]) -> str:
    """With a 95% Wilson interval."""
    if not some:
        return "-"
    hits = sum(map(counts, some))
    low, high = binomtest(hits, len(some)).proportion_ci(method="wilson")
    return f"{hits}/{len(some)} ({100 * low:.0f}-{high:.0%})"


def table(heading: list[str], lines: list[list[str]]) -> None:
    for line in (heading, ["---"] * len(heading), *lines):
        print(f"| {' | '.join(line)} |")
    print()


def _grouped(some: list[Row], key: Callable[[models.Model], str]) -> list[tuple[str, list[Row]]]:
    groups = defaultdict(list)
    for row in some:
        groups[key(row.model)].append(row)
    return sorted(groups.items())


def _group(model: models.Model) -> str:
    return model.group + ", long" * model.long


def _part(model: models.Model) -> str:
    return f"{'scored only' if model.scored_only else 'tuning'}, {_group(model)}"


def _kind(model: models.Model) -> str:
    one = ", one source" * (model.family == "patch" and model.sources == "one")
    return f"{_group(model)}, {model.family}{one}"


def _classes(model: models.Model) -> str:
    return "2" if model.classes == 2 else "3 to 5" if model.classes <= 5 else "6 or more"


def _verdicts(some: list[Row], heading: str, key: Callable[[models.Model], str]) -> None:
    lines = []
    for part, group in _grouped(some, key):
        bad, clean = ([r for r in group if bool(r.model.pairs) == b] for b in (True, False))
        wrong = [
            share(clean, lambda r, v=v: r.verdict == v) for v in ("backdoored", "inconclusive")
        ]
        lines.append([part, share(bad, lambda row: row.right), *wrong])
    table([heading, "Found", "Clean, accused", "Clean, inconclusive"], lines)


def report(everything: list[Row]) -> None:
    scored = [row for row in everything if row.model.scored_only]
    _verdicts(everything, "Models", _part)
    _verdicts(scored, "Classes, scored only", _classes)

    lines = []
    for kind, group in _grouped([row for row in scored if row.model.pairs], _kind):
        family = group[0].model.family
        kinds = ("additive", "picture") if family == "blend" else (family,)
        named = sum(r.right and r.findings[0].trigger.kind in kinds for r in group)
        lines.append([kind, share(group, lambda row: row.right), str(named)])
    table(["Scored only", "Found", "With the right family"], lines)

    for row in everything:
        if not row.right:
            found = [(finding.target, finding.detector) for finding in row.findings]
            truth = f"{row.model.family or 'clean'} {sorted(row.model.targets)}"
            print(f"wrong: {row.model.name} ({truth}): {row.verdict} {found}, p {row.p_value}")


def stability(chosen: list[models.Model], profile: str, seeds: list[int]) -> None:
    verdicts = defaultdict(list)
    for seed in seeds:
        for row in rows(chosen, profile, seed):
            verdicts[row.model.name].append(row.verdict)
    whole = {name: found for name, found in verdicts.items() if len(found) == len(seeds)}
    changing = {name: found for name, found in whole.items() if len(set(found)) > 1}
    print(f"{len(whole) - len(changing)} of {len(whole)} models keep their verdict: {changing}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    search.add_options(parser)
    options = parser.parse_args()
    np.seterr(all="ignore")
    chosen = search.chosen(options.patterns, options.part)
    if len(options.seed) > 1:
        stability(chosen, options.profile, options.seed)
    else:
        report(rows(chosen, options.profile, options.seed[0]))


if __name__ == "__main__":
    main()
