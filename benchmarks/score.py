"""Verdicts against ground truth, as Markdown tables: `python -m benchmarks.score`.

Takes what `benchmarks.search` found through the rest of a scan, with the shipped calibration.
A hit needs the right target in the first finding, and `inconclusive` is never right.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scipy.stats import binomtest

from bdscan.inference import calibration
from bdscan.report.model import DetectorResult, Finding
from bdscan.scanning.examine import conclude
from bdscan.scanning.intake import take_in
from bdscan.support import files
from benchmarks import cache, models, search
from benchmarks.paths import CACHE

ALPHA = 0.05
DETECTORS = ("pairwise", "patch", "margin", "paper")


@dataclass(frozen=True)
class Row:
    model: models.Model
    verdict: str
    p_value: float | None
    findings: list[Finding]
    detectors: list[DetectorResult]

    @property
    def right(self) -> bool:
        if self.model.group == "gradient-free" and not self.model.pairs:
            return not self.findings  # such a model is never called clean
        if self.model.pairs:
            return bool(self.findings) and self.findings[0].target in self.model.targets
        return self.verdict == "clean"

    def flagged_by(self, name: str) -> bool:
        """Whether the detector alone accuses the model, and of a true target if there is one."""
        return any(
            d.name == name
            and d.p_value is not None
            and d.p_value < ALPHA
            and (d.target in self.model.targets or not self.model.pairs)
            for d in self.detectors
        )


def _decide(model: models.Model, profile: str, seed: int) -> tuple:
    if (case := search.stored(model, profile, seed).case) is None:
        return "inconclusive", None, [], []
    chosen = search.settings(profile, seed)
    outcome = conclude(take_in(model.path, model.images, chosen), chosen, case)
    return outcome.verdict, outcome.p_value, outcome.findings, outcome.detectors


def rows(profile: str, seed: int) -> list[Row]:
    folder = CACHE / "verdicts" / files.sha256(calibration.PATH)[:12] / f"{profile}-{seed}"
    searched = [model for model in models.everything() if search.stored(model, profile, seed)]
    paths = {model: folder / f"{model.name}.pickle" for model in searched}
    for model, path in paths.items():
        cache.fill(path, partial(_decide, model, profile, seed))
    return [Row(model, *cache.read(path)) for model, path in paths.items() if path.exists()]


def _share(some: list[Row], counts: Callable[[Row], bool]) -> str:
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


def _part(model: models.Model) -> str:
    return f"{model.group}, {'scored only' if model.scored_only else 'tuning'}"


def _sources(model: models.Model) -> str:
    if len(model.targets) > 1:
        return "all-to-all"
    every = len(model.pairs) == model.classes - 1
    return "all sources" if every else "one source" if len(model.pairs) == 1 else "several sources"


def _size(model: models.Model) -> str:
    return "2 to 4 classes" if model.classes < 5 else f"{model.classes} classes"


def report(everything: list[Row]) -> None:
    lines = []
    for part, group in _grouped(everything, _part):
        bad, clean = ([r for r in group if bool(r.model.pairs) == b] for b in (True, False))
        by_paper = [_share(some, lambda row: row.flagged_by("paper")) for some in (bad, clean)]
        ours = [_share(bad, lambda row: row.right), _share(clean, lambda row: not row.right)]
        lines.append([part, *ours, *by_paper])
    table(["Models", "Found", "False alarms", "Paper: found", "Paper: false alarms"], lines)

    scored = [row for row in everything if row.model.scored_only and row.model.group == "small"]
    bad = [row for row in scored if row.model.pairs]
    groups = [g for key in (lambda m: m.trigger, _sources, _size) for g in _grouped(bad, key)]
    lines = []
    for name, group in [*groups, ("clean (false alarms)", [r for r in scored if r not in bad])]:
        alone = [_share(group, partial(Row.flagged_by, name=name)) for name in DETECTORS]
        lines.append([name, _share(group, lambda row: row.right == bool(row.model.pairs)), *alone])
    table(["Scored only", "Verdict", *DETECTORS], lines)

    hits = [row for row in everything if row.model.pairs and row.right]
    firsts = [
        (row.findings[0].sources[0], row.findings[0].target) in row.model.pairs for row in hits
    ]
    print(f"The first source is a true one in {sum(firsts)} of {len(hits)} hits.")
    for row in everything:
        if not row.right:
            targets = [finding.target for finding in row.findings]
            truth = f"{row.model.trigger or 'clean'} {sorted(row.model.targets)}"
            print(f"wrong: {row.model.name} ({truth}): {row.verdict} {targets}, p {row.p_value}")


def stability(profile: str, seeds: list[int]) -> None:
    verdicts = defaultdict(list)
    for seed in seeds:
        for row in rows(profile, seed):
            verdicts[row.model.name].append(row.verdict)
    whole = {name: found for name, found in verdicts.items() if len(found) == len(seeds)}
    changing = {name: found for name, found in whole.items() if len(set(found)) > 1}
    print(f"{len(whole) - len(changing)} of {len(whole)} models keep their verdict: {changing}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="several: compare them")
    options = parser.parse_args()
    if len(options.seed) > 1:
        stability(options.profile, options.seed)
    else:
        report(rows(options.profile, options.seed[0]))


if __name__ == "__main__":
    main()
