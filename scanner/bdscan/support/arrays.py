"""Names for the array types that cross package boundaries."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
"""float32 for anything that reaches a model. Images are NCHW pixels in 0..1."""

Ints = NDArray[Any]
Bools = NDArray[Any]

Bytes = NDArray[Any]
"""uint8 images, NHWC."""
