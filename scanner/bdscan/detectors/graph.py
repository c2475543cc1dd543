"""The detector of backdoors that are wired into the graph.

A branch is suspect if clean images leave it constant, or, having no weights and going round the
network, far below what it can reach. It is a backdoor if holding it at another value overrules
the predictions. No search would find it: it has no gradient until its key is there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import onnx_ir as ir

from bdscan.detectors.base import Detector, Evidence, Result, SearchContext, Source
from bdscan.detectors.sources import WORKS
from bdscan.engines.base import Cost
from bdscan.engines.probe import Probe
from bdscan.graph import edit, wiring
from bdscan.graph.network import Network
from bdscan.search.samples import Goal, Samples
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.patch import Patch

_IMAGES, _WATCHED, _GATES_TRIED, _BRANCHES_TRIED = 40, 24, 8, 16
# A value is dormant if nine images in ten keep it this close to its median.
_STILL = 1e-3
_LEAP = 20.0
_OVERRULES = 0.3
_GATES = {"Sigmoid", "Tanh", "HardSigmoid", "Relu", "Clip", "Exp", "Softplus", "Softmax"}


@dataclass(frozen=True)
class Wired:
    nodes: list[str]
    before: Ints
    after: Ints
    """The predictions for clean images, without and with the key, or with the gate held open."""
    key: Patch | None

    @property
    def target(self) -> int:
        """Where a branch sends images to several classes, the commonest of them."""
        return int(np.bincount(self.after[self.after != self.before]).argmax())


@dataclass
class Inspection:
    branches: int = 0
    found: list[Wired] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _motion(seen: Floats) -> float:
    return float(np.quantile(np.abs(seen - np.median(seen, 0)).max(1), 0.9))


def _other_values(usual: Floats, *, a_choice: bool) -> Iterator[Floats]:
    if usual.dtype == bool:
        yield ~usual
        return
    places = np.arange(usual.size).reshape(usual.shape)
    one_at_a_time = [100 * (places == place) for place in range(min(3, usual.size - 1) * a_choice)]
    for change in (1 if usual.max() < 0.5 else -1, 100, *one_at_a_time):
        yield np.asarray(usual + change).astype(usual.dtype)


def _name(node: ir.Node) -> str:
    return f"{node.name or node.outputs[0].name} ({node.op_type})"


class _Inspector:
    def __init__(self, network: Network, x: Floats, cost: Cost) -> None:
        self._probe, self._x = Probe(network, cost), x
        self._before = self._probe.logits(x).argmax(1)

    def watch(self, branches: list[wiring.Branch]) -> None:
        values = [node.outputs[0] for b in branches for node in (*b.nodes, b.join)]
        values = list(dict.fromkeys([*values, *(branch.value for branch in branches)]))
        self._seen = self._probe.watch(
            [v for v in values if v.shape is not None], self._x[:_WATCHED]
        )

    def _still(self, value: ir.Value, scale: float = 1.0) -> bool:
        return value in self._seen and _motion(self._seen[value]) <= _STILL * scale

    def dormant(self, branch: wiring.Branch) -> bool:
        joined = self._seen.get(branch.join.outputs[0])
        live = 0.0 if joined is None else _motion(joined)
        return live > 0 and self._still(branch.value, min(live, 1.0) if not branch.late else live)

    def gates(self, branch: wiring.Branch) -> list[ir.Value]:
        """Its dormant values: decisions and activations, the last first, and then the rest."""
        still = [node for node in branch.nodes if self._still(node.outputs[0])]
        gates = [node for node in reversed(still) if node.op_type in wiring.DECISIONS | _GATES]
        values = [node.outputs[0] for node in (*gates, *still)]
        return list(dict.fromkeys(values + [branch.value] * self.dormant(branch)))[:_GATES_TRIED]

    def _classes(self, logits: Floats) -> Ints:
        """A value out of its operator's range gives NaN, which chooses no class."""
        return np.asarray(np.where(np.isnan(logits).any(1), self._before, logits.argmax(1)))

    def _overruled(self, after: Ints) -> bool:
        return bool((after != self._before).mean() >= _OVERRULES)

    def _with_key(self, names: list[str], woken: tuple[Floats, Floats] | None) -> Wired | None:
        if woken is None or woken[1].mean() > 0.5:  # most of an image is no key
            return None
        mask = np.asarray(woken[1].any(0, keepdims=True), np.float32)
        key = Patch.of(mask, mask * woken[0])
        after = self._classes(self._probe.logits(key.apply(self._x)))
        return Wired(names, self._before, after, key) if self._overruled(after) else None

    def force(self, branch: wiring.Branch, names: list[str]) -> Wired | None:
        keyless = None
        for gate in self.gates(branch):
            usual = self._probe.value(gate, self._x[0])
            source = gate.producer()
            for held in _other_values(usual, a_choice=bool(source and source.op_type == "Softmax")):
                if self._overruled(after := self._classes(self._probe.logits(self._x, gate, held))):
                    push = np.sign(held.astype(float) - usual)
                    if found := self._with_key(names, self._probe.wake(gate, push, self._x[0])):
                        return found
                    keyless = keyless or Wired(names, self._before, after, None)
                    break
        return keyless

    def stretch(self, branch: wiring.Branch, names: list[str]) -> Wired | None:
        usual, reach = self._probe.value(branch.value, self._x[0]), self._seen[branch.value]
        noise = np.random.default_rng(0).random(self._x[0].shape, np.float32)
        for sign in (1, -1):
            if woken := self._probe.wake(branch.value, np.full(usual.shape, sign), noise):
                held = self._probe.value(branch.value, woken[0])
                if np.abs(held).max() > _LEAP * np.quantile(np.abs(reach[:, :2]).max(1), 0.9):
                    after = self._classes(self._probe.logits(self._x, branch.value, held))
                    if self._overruled(after):
                        return self._with_key(names, woken) or Wired(
                            names, self._before, after, None
                        )
        return None


def _inspect(network: Network, x: Floats, cost: Cost, result: Inspection) -> None:
    if not (branches := wiring.branches(network)):
        return
    result.branches += len(branches)
    inspector = _Inspector(network, x, cost)
    inspector.watch(branches)
    # The network is itself a branch that goes round whatever it is joined with, but a live one.
    suspects = [b for b in branches if inspector.dormant(b) or (b.bypass and not b.learned)]
    suspects += [b for b in branches if b not in suspects and b.late and not b.learned]
    if len(suspects) > _BRANCHES_TRIED:
        result.doubts.append(
            f"The graph has {len(suspects)} unusual branches, and {_BRANCHES_TRIED} were probed."
            " Ask for a plain export of the model."
        )
    for branch in suspects[:_BRANCHES_TRIED]:
        own = [n for n in (*branch.nodes, branch.join) if not edit.is_ours(n)]
        names, where = [_name(node) for node in own], _name(branch.join)
        if known := next((w for w in result.found if set(w.nodes) & set(names)), None):
            known.nodes.extend(name for name in names if name not in known.nodes)
            continue
        dormant, found = inspector.dormant(branch), inspector.force(branch, names)
        if not found and branch.bypass and not branch.learned:
            found = inspector.stretch(branch, names)
        out_of_place = branch.bypass or (branch.late and not branch.early)
        # Overflow can pass even zero weights, so a pruned branch still leaves a doubt.
        if found and (found.key or (out_of_place and not branch.pruned)):
            result.found.append(found)
        elif dormant and branch.early:
            result.notes.append(
                f"A gate in the model's own preprocessing, at {where}, never opens for clean"
                " images, and no key to it was found."
            )
        elif dormant and (found or branch.bypass or branch.decides):
            result.doubts.append(
                f"A branch that joins the graph at {where} is constant on clean images, and what"
                " opens it is unknown. Read it in a graph viewer, or ask for a plain export."
            )


def inspect(networks: Sequence[Network], samples: Samples, cost: Cost) -> Inspection:
    """`networks` are the model with each of its outputs that names a class."""
    index = np.unique(np.linspace(0, len(samples.pool) - 1, _IMAGES).astype(int))
    x, result = samples.fetch(np.random.default_rng(0).permutation(index)), Inspection()
    for network in networks:
        _inspect(network, x, cost, result)
    return result


def _evidence(found: Wired) -> Evidence:
    target = found.target
    landed = {int(s): found.after[found.before == s] == target for s in np.unique(found.before)}
    tried = [Source(s, int(hits.sum()), len(hits)) for s, hits in landed.items() if s != target]
    tried.sort(key=lambda source: -source.successes / source.images)
    sources = [s for s in tried if s.successes >= WORKS * s.images] or tried[:1]
    goal = Goal(tuple(source.label for source in sources), target)
    return Evidence(goal, found.key, p_value=0.0, sources=sources, nodes=found.nodes)


class GraphDetector(Detector[Inspection]):
    name = "graph"
    looks_for = "gates wired into the graph"
    reference = None

    def why_not(self, context: SearchContext) -> str | None:
        settings = context.settings
        wanted = "default" in settings.detectors and settings.profile != "paper"
        return None if wanted and context.networks else ""

    def cost(self, context: SearchContext) -> float:
        return 0

    def survey(self, context: SearchContext) -> Inspection:
        return inspect(context.networks, context.samples, context.engine.cost)

    def confirm(self, context: SearchContext, survey: Inspection) -> Result:
        evidence = [_evidence(found) for found in survey.found]
        return Result(evidence, f"{survey.branches} unusual branches", survey.doubts, survey.notes)
