"""Fit the weights that turn a detector's measurements into log odds."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from bdscan.inference.scores import Weights
from benchmarks.measured import Measured

# The families of the backdoored models from which each detector's weights are learnt.
SEES = {
    "patch": {"patch"},
    "sticker": {"patch"},
    "window": {"patch"},
    "pairwise": {"additive", "blend"},
    "picture": {"picture", "blend"},
    "blend": {"picture"},
    "pair-warp": {"warp"},
    **{family: {family} for family in ("wave", "tone", "warp", "mix")},
}
_PANEL = (
    " panel_purity panel_untaught panel_economy_lead panel_overshoot_lead panel_middle_novelty_lead"
)
_TONE = (
    "lead lead_over_best works works_everywhere lost_at_half middle_novelty untaught undistilled"
    " channels_untaught subtlety in_range lead_in_reach adds_to_target purer_than_real"
)
_WAVE = (
    "lead works works_everywhere lost_at_half unlike_texture untaught in_range subtlety economy"
    " kept_in_antiphase undistilled_lead middle_novelty_lead"
)
# What each set of weights reads, chosen by cross-validation on the tuning models.
READS = {
    "patch": "lead lead_over_best works kept_when_shrunk kept_when_repainted compactness"
    " mask_distinctness middle_novelty last_novelty untaught in_range sameness_lead"
    " overshoot_lead surrogate_novelty large",
    "sticker": "lead_over_best works works_everywhere lost_at_half untaught undistilled subtlety"
    " economy kept_when_inverted few_classes",
    "window": "lead reach place concurrence texture economy sameness untaught middle_novelty"
    " subtlety overshoot_lead surrogate_untaught purity many_sources few_rivals large",
    "pairwise": "lead lead_over_best untaught undistilled_lead in_range agreement economy large",
    "picture": "lead lead_over_best economy_lead works reach in_range untaught"
    " channels_untaught kept_when_inverted suppression",
    "blend": "lead lead_over_best reach works_everywhere sameness economy middle_novelty"
    " disagreement grain" + _PANEL,
    "tone": _TONE + " grey",
    "tone-large": _TONE + " disagreement" + _PANEL,
    "wave": _WAVE,
    "wave-large": _WAVE + " disagreement sameness lead_over_best" + _PANEL,
    "warp": "lead lead_over_best reach untaught channels_untaught in_range sameness large",
    "pair-warp": "reach by_any_warp untaught channels_untaught in_range sameness middle_novelty"
    " economy",
    "mix": "seam works reach reach_swapped needs_both middle_novelty untaught undistilled in_range"
    " undistilled_lead sameness economy large",
}
# They describe the model and not the suspect, so their weights may have either sign.
COVARIATES = {"large", "grey", "few_classes", "many_sources", "few_rivals"}
# Among few classes, one may be told by a spot, as the diseases of leaves are, and a sticker then
# looks planted. Without this weight such models set the threshold for all. No reference model has
# many classes, so it cannot be fitted: it is the one that finds the most tuning backdoors.
SPOTS = -1.0
# What is added to fitted weights. Chosen by cross-validation on the tuning models, since a fit
# reflects how many backdoors of a kind were trained. Patches are half of them and two detectors
# count each, so unchecked they would take the false alarms that others need. No tuning
# model has a mix on large images, where it is measured on few.
# Among many signs or letters, some two differ by a stroke that a window can draw. A grey veil alone
# can send all the images of a clean dense network to one class.
SHIFTS = {
    "patch": {"bias": -1.0, "large": -0.6},
    "pairwise": {"bias": 0.4, "large": -0.8},
    "window": {"bias": -0.5, "many_sources": -1.0},
    "picture": {"dense": -4.0},
    "mix": {"bias": 0.5, "large": -2.0},
}
# With two or three classes a target has hardly a rival to be compared with. Such clean models
# scored highest, and would set the threshold for all.
FEW_RIVALS = -1.2
# Large models are a third of the reference, and without this most of its false alarms.
LARGE = -0.7
# A dense network's route is read on its pixels, where every trigger looks foreign.
DENSE = -1.2
# Every other measurement was built to rise with suspicion. So few backdoors cannot pin ten weights
# down, so each is drawn towards this many log odds per standard deviation, and kept positive.
PRIOR, PULL = 1.0, 3.0
# The share of backdoors that look like nothing, and must not bend the weights.
HOPELESS = 0.03
SUSPECTS = 3


def _family(model: Measured) -> str | None:
    """On large images blended noise is not faint, and is found as a picture is."""
    return "picture" if model.family == "blend" and model.large else model.family


def _examples(models: list[Measured], scored_as: str) -> list[tuple[bool, list[dict]]]:
    """First looks only. On a backdoored model only the true targets count."""
    examples = []
    for name, families in SEES.items():
        for model in (m for m in models if name in m.looks and _family(m) in (None, *families)):
            if model.weights_name(name) == scored_as:
                look = model.looks[name][0]
                own = [values for target, values in look if target in (model.targets or [target])]
                examples += [(bool(model.family), own)] * bool(own)
    return examples


def _logistic(x: np.ndarray, backdoored: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The bias and the weights, for the most suspicious of each model's suspects in `x`."""
    prior = np.where(free, 0, PRIOR)

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        scores = x @ w[1:] + w[0]
        best, chance = x[np.arange(len(x)), scores.argmax(1)], expit(scores.max(1))
        seen = HOPELESS + (1 - HOPELESS) * chance
        surprise = np.where(backdoored, -np.log(seen), np.logaddexp(0, scores.max(1)))
        slope = np.where(backdoored, -(1 - HOPELESS) * chance * (1 - chance) / seen, chance)
        away = w[1:] - prior
        return surprise.sum() + PULL * away @ away, np.r_[
            slope.sum(), slope @ best + 2 * PULL * away
        ]

    bounds = [(None, None), *((None if either else 0, None) for either in free)]
    options = {"ftol": 1e-12}
    return minimize(loss, np.r_[-4, prior], jac=True, bounds=bounds, options=options).x


def _fit(models: list[Measured], scored_as: str) -> Weights:
    examples = _examples(models, scored_as)
    names = READS[scored_as].split()
    most = max(SUSPECTS, *(len(own) for _, own in examples))
    rows = [[[own[i % len(own)][n] for n in names] for i in range(most)] for _, own in examples]
    x, backdoored = np.array(rows), np.array([label for label, _ in examples])
    centre, scale = x[~backdoored].mean((0, 1)), x.std((0, 1)) + 0.01
    w = _logistic((x - centre) / scale, backdoored, np.isin(names, list(COVARIATES)))
    values = np.r_[w[0] - w[1:] @ (centre / scale), w[1:] / scale]
    return dict(zip(["bias", *names], values.round(3).tolist(), strict=True))


def fit(models: list[Measured]) -> dict[str, Weights]:
    fitted = {key: _fit(models, key) for key in READS}
    fitted["sticker"] |= {"few_classes": SPOTS}
    for key, own in fitted.items():
        shared = [("few_rivals", FEW_RIVALS), ("dense", DENSE)]
        shared += [("large", LARGE)] * ("large" in own)
        for name, shift in [*shared, *SHIFTS.get(key, {}).items()]:
            own[name] = round(own.get(name, 0) + shift, 3)
    return fitted | {"sweep": {"bias": 0.0, "score": 1.0}}
