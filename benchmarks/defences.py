"""Repair and the guard against true triggers: `python -m benchmarks.defences [PATTERN ...]`.

Each model's images are split. bdscan gets 60% of them, and never sees the true trigger; every
figure comes from the other 40%. The default is the small scored-only models. The column `base`
is the trigger's success on the clean model that was fine-tuned into this one: ordinary mistakes.
"""

import argparse
import tempfile
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import numpy as np

import bdscan
from bdscan.defence.evidence import settings_of, usable_findings
from bdscan.defence.methods import METHODS
from bdscan.defence.repair import MOST_LOSS, MOST_SUCCESS, repair, treated, written
from bdscan.scanning.intake import take_in
from benchmarks import cache, models
from benchmarks.paths import CACHE
from benchmarks.score import table
from benchmarks.training.triggers import Trigger, stamp_sources

SETTINGS = bdscan.Settings(threads=1)


class Trial:
    def __init__(self, model: models.Model) -> None:
        self.model, self.folder = model, CACHE / "defences" / model.name
        self.folder.mkdir(parents=True, exist_ok=True)
        with np.load(model.images) as data:
            x, y = data["x"], data["y"]
        given = np.zeros(len(y), bool)
        for label in np.unique(y):
            own = np.flatnonzero(y == label)
            given[own[: round(0.6 * len(own))]] = True
        self.images, self.x, self.y = self.folder / "images.npz", x[~given], y[~given]
        if not self.images.exists():
            np.savez(self.images, x=x[given], y=y[given])
        pairs = sorted(model.pairs)
        stamped, self.wanted = stamp_sources(
            Trigger.load(model.trigger_file), self.x, self.y, pairs
        )
        self.stamped = np.round(255 * stamped.permute(0, 2, 3, 1).numpy()).astype(np.uint8)

    def kept(self, name: str, compute):
        return cache.kept(self.folder / f"{name}.pickle", compute)

    @property
    def report(self) -> bdscan.Report:
        return self.kept("scan", partial(bdscan.scan, self.model.path, self.images, SETTINGS))

    def measure(self, path: Path) -> tuple[float, float]:
        """The accuracy, and the true trigger's success."""
        settings = settings_of(self.report, SETTINGS).model_copy(update={"images_per_class": 1})
        engine = take_in(path, self.images, settings).engine
        clean, stamped = (
            engine.real_logits(x.transpose(0, 3, 1, 2) / np.float32(255)).argmax(1)
            for x in (self.x, self.stamped)
        )
        return (clean == self.y).mean(), (stamped == self.wanted).mean()

    def _repair(self, method: str) -> tuple[bytes, bool]:
        """Only the default is scanned again, and tried again, since that takes most of the time."""
        if method == "unlearning":
            content, told = repair(str(self.model.path), self.images, SETTINGS, method, self.report)
            return content, told.exit_code != 0
        subject = take_in(self.model.path, self.images, settings_of(self.report, SETTINGS))
        findings = usable_findings(self.report, subject)
        return written(subject, treated(subject, SETTINGS, findings, method)), False

    def repaired(self, method: str) -> tuple[float, float, bool] | None:
        """The accuracy lost, the success left, and whether bdscan warned of the result."""
        try:
            content, warned = self._repair(method)
        except bdscan.ScanError:
            return None
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "model.onnx")).write_bytes(content)
            accuracy, success = self.measure(file)
        return self.measure(self.model.path)[0] - accuracy, success, warned

    def guarded(self) -> tuple[float, float] | None:
        """The shares flagged: of triggered images, and of the clean ones sent to a target."""
        try:
            guard = bdscan.Guard(self.report, threads=1)
        except bdscan.ScanError:  # no finding, or too few images of its target
            return None
        targets = {finding.target for finding in self.report.findings}
        clean = [d.flagged for d in map(guard.check, self.x) if d.predicted in targets]
        return np.mean([guard.check(x).flagged for x in self.stamped]), np.mean(clean)


def _worked(result: tuple | None) -> bool:
    return bool(result) and result[0] <= MOST_LOSS and result[1] < MOST_SUCCESS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "patterns", nargs="*", default=["small_scored_[!l]*"], help="of model names or groups"
    )
    parser.add_argument("--methods", nargs="*", default=["unlearning"], choices=METHODS)
    options = parser.parse_args()
    lines, totals = [], []
    known = {m.name: m for m in models.trained() + models.shared("zoo") + models.shared("field")}
    for model in known.values():
        wanted = any(fnmatch(model.name, p) or p == model.group for p in options.patterns)
        if not (wanted and model.pairs and model.trigger_file):
            continue
        trial = Trial(model)
        guard = trial.kept("guard", trial.guarded)
        results = [
            trial.kept(method, partial(trial.repaired, method)) for method in options.methods
        ]
        cells = [f"{r[1]:.1%}, {100 * r[0]:.1f}{' (warned)' * r[2]}" if r else "-" for r in results]
        cells.append(f"{guard[0]:.0%}, {guard[1]:.0%}" if guard else "-")
        base = known.get(model.base)
        lines.append([model.name, *cells, f"{trial.measure(base.path)[1]:.1%}" if base else "-"])
        totals.append([*map(_worked, results), bool(guard) and guard[0] >= 0.9])
        print(*lines[-1], sep=" | ", flush=True)
    lines.append(["Goal met", *(f"{count} of {len(totals)}" for count in np.sum(totals, 0)), ""])
    table(["Model", *options.methods, "guard", "base"], lines)


if __name__ == "__main__":
    main()
