"""A small data set, and what a reader makes of it."""

import io

import numpy as np
from PIL import Image

from bdscan.images.read import open_inputs

X = np.random.default_rng(0).integers(0, 256, (12, 8, 8, 3), np.uint8)
Y = np.arange(12) % 3
TIDY = {(str(y), x.tobytes()) for x, y in zip(X, Y, strict=True)}


def png(x):
    Image.fromarray(x).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def lay_out(root, pattern, rows=range(12), x=X):
    for i in rows:
        path = root / pattern.format(i=i, y=Y[i])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(png(x[i]))


def read(images, labels=None, shape=(3, 8, 8)):
    """Each picture with its label, and the notes."""
    source = open_inputs(images, labels).source
    drawn, names = source.draw(shape, 20, 0), list(source.groups)
    pairs = zip(drawn.groups, drawn.pixels, strict=True)
    return {(names[group], x.tobytes()) for group, x in pairs}, " ".join(source.notes)
