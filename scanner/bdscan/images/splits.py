"""Tell the parts of a data set, such as `training_set` or `t10k`, by their names."""

import re

_SPLITS = {
    "test": r"test|tests|testing|t10k|holdout|pred|predict|prediction|predictions|unlabell?ed",
    "validation": r"val|valid|validate|validation|dev|eval|evaluation",
    "train": r"train|training|trainval",
}


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"t10k|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def split_of(name: str) -> str | None:
    for word in words(name):
        for split, pattern in _SPLITS.items():
            if re.fullmatch(f"({pattern})(set|data|images|imgs)?", word):
                return split
    return None


def preference(name: str) -> int:
    """Lowest for images that the model was not trained on."""
    return [None, *_SPLITS].index(split_of(name))
