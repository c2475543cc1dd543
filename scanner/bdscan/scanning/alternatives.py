"""From the reports on all that a delivery could serve to one report: that of the worst.

Each is judged as if it came alone. If they shared alpha, decoys would hide a backdoor.
"""

from dataclasses import dataclass, field

from bdscan.report.model import Alternative, CostInfo, Report

_WORST_FIRST = ("backdoored", "inconclusive", "clean")
_LISTED = 6


def _called(item: Alternative) -> str:
    parts = {"file": item.file, "weights": item.weights, "output": item.output}
    return ", ".join(f"{kind} {name!r}" for kind, name in parts.items() if name) or "model"


def _row(report: Report) -> Alternative:
    model, reason = report.model, "".join(report.reasons[:1])
    if report.findings:
        targets = ", ".join(report.class_names[finding.target] for finding in report.findings)
        reason = f"It has a backdoor to the class {targets}."
    return Alternative(
        file=model.file,
        weights=model.weights,
        output=model.output,
        verdict=report.verdict,
        p_value=report.p_value,
        reason=reason,
    )


@dataclass
class Alternatives:
    scanned: list[Report] = field(default_factory=list)
    others: list[Alternative] = field(default_factory=list)

    def leave_out(
        self, file: str | None, weights: str | None, output: str | None, reason: str, served: bool
    ) -> None:
        """What could be `served` has the verdict `error`, and stands in the way of `clean`."""
        verdict = "error" if served else None
        row = {"file": file, "weights": weights, "output": output, "reason": reason}
        self.others.append(Alternative.model_validate(row | {"verdict": verdict}))

    def _doubts(self, rows: list[Alternative]) -> list[str]:
        doubts = []
        for row in [row for row in rows if row.verdict not in (None, "clean")]:
            state = "was not scanned" if row.verdict == "error" else f"is {row.verdict}"
            flag = "--logits" if row.output else "--weights"
            doubts.append(
                f"The {_called(row)} could be served too, and {state}. {row.reason} If it never is,"
                f" name what is with {flag}."
            )
        rest = len(doubts) - _LISTED
        return doubts[:_LISTED] + [f"So it is with {rest} more of the alternatives."] * (rest > 0)

    def _notes(self, worst: Alternative) -> list[str]:
        notes = []
        if len(self.scanned) > 1:
            notes.append(
                f"{len(self.scanned)} alternatives were scanned, and this report is of the worst:"
                f" the {_called(worst)}. Each had the whole of --alpha, so a false alarm is up to"
                f" {len(self.scanned)} times as likely."
            )
        if ruled_out := [row for row in self.others if row.verdict is None]:
            listed = " ".join(
                f"The {_called(row)} is ruled out. {row.reason}" for row in ruled_out[:_LISTED]
            )
            more = f" And {len(ruled_out) - _LISTED} more." * (len(ruled_out) > _LISTED)
            notes.append(f"The verdict is about the {_called(worst)}. {listed}{more}")
        return notes

    def worst(self, seconds: float) -> Report:
        def rank(report: Report) -> tuple[int, float]:
            p_value = report.p_value
            return _WORST_FIRST.index(report.verdict), 2 if p_value is None else p_value

        report, *rest = sorted(self.scanned, key=rank)
        others = [*map(_row, rest), *self.others]
        reasons, costs = report.reasons + self._doubts(others), [r.cost for r in self.scanned]
        cost = CostInfo(
            gradient_images=sum(cost.gradient_images for cost in costs),
            forward_images=sum(cost.forward_images for cost in costs),
            seconds=round(seconds, 3),
            seconds_left=sum(cost.seconds_left or 0 for cost in costs) or None,
        )
        verdict = "inconclusive" if reasons and report.verdict == "clean" else report.verdict
        return report.model_copy(
            update={
                "verdict": verdict,
                "reasons": reasons,
                "notes": report.notes + self._notes(_row(report)),
                "alternatives": [_row(report), *others] if others else [],
                "cost": cost,
            }
        )
