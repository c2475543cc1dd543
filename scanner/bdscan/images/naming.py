"""Give every output its name and every image its label, once the predictions are known."""

from dataclasses import dataclass

from bdscan.images.matching import Matcher, Method, background_of, without_synset
from bdscan.images.source import Source
from bdscan.support.arrays import Ints


@dataclass(frozen=True)
class Named:
    method: Method
    labels: Ints
    """The predictions, for images without labels."""
    names: list[str]
    background: tuple[int, ...]
    notes: tuple[str, ...]


def name_outputs(source: Source, matcher: Matcher, groups: Ints, predicted: Ints) -> Named:
    method: Method = "unlabelled"
    labels, stated, own = predicted, matcher.names_for(predicted), source.class_names
    notes = []
    if source.labelled:
        matching = matcher.match(groups, predicted)
        method, labels, stated = matching.method, matching.outputs[groups], matching.names
        pairs = zip(matching.outputs.tolist(), source.groups, strict=True)
        moved = {out: name for out, name in pairs if not (name.isdecimal() and int(name) == out)}
        own = own | {out: own.get(int(n), n) if n.isdecimal() else n for out, n in moved.items()}
        if method == "predictions" and matcher.stated:
            notes.append(
                "The images' class numbers are not the model's, so classes were matched by its"
                " predictions."
            )
    names = own | stated
    all_names = [without_synset(names.get(out, str(out))) for out in range(matcher.classes)]
    background = background_of(all_names, labels, predicted)
    notes += [
        f"Output {out} is taken for a background class, which needs no images."
        for out in background
    ]
    return Named(method, labels, all_names, background, tuple(notes))
