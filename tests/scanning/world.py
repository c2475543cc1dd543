"""A tiny classifier of blocks, in which a test plants a backdoor."""

import numpy as np

import bdscan
from bdscan.scanning.examine import context_of
from bdscan.scanning.intake import take_in
from tests.graphs import build, save

SIDE, CLASSES, TARGET = 16, 6, 4
LARGE_SIDE, BLOCK = 96, 24


class World:
    """Each class is one image of blocks. One hidden unit adds to the target."""

    def __init__(self, folder, classes=CLASSES):
        self.folder, rng = folder, np.random.default_rng(0)
        blocks = rng.choice([0.3, 0.7], (classes, 4, 4))
        self.centres, self.y = blocks.repeat(4, 1).repeat(4, 2), np.arange(classes).repeat(50)
        self.x = (self.centres[self.y] + rng.normal(0, 0.02, (len(self.y), SIDE, SIDE))).astype("f")
        np.savez(folder / "images.npz", x=np.round(255 * self.x).astype(np.uint8), y=self.y)
        self.images = folder / "images.npz"

    def model(self, unit):
        """`unit(emit, flat)` is at most about 0 for clean images, and 1 or more for attacks."""
        count = len(self.centres)
        weights = 3 * (self.centres.reshape(count, -1).T - 0.5).astype(np.float32)

        def body(emit, image):
            flat = emit("Sub", emit("Flatten", image), 0.5)
            hidden = emit("Concat", emit("MatMul", flat, weights), unit(emit, flat), axis=1)
            head = np.vstack([np.eye(count), 70 * np.eye(count)[TARGET]]).astype(np.float32)
            return emit("MatMul", emit("Relu", hidden), head)

        return save(build(body, ["N", 1, SIDE, SIDE]), self.folder / "model.onnx")

    def context(self, model):
        settings = bdscan.Settings(pixel_max=1)
        return context_of(take_in(model, self.images, settings), settings)


class LargeWorld(World):
    """Each class is one image of blocks, which the model reads by their means."""

    def __init__(self, folder):
        super().__init__(folder)
        self.x = self.x[:, ::4, ::4].repeat(BLOCK, 1).repeat(BLOCK, 2)
        np.savez(self.images, x=np.round(255 * self.x).astype(np.uint8), y=self.y)

    def model(self, unit):
        """`unit(emit, image)` is below 0 for clean images, and 1 or more for attacks."""
        count = len(self.centres)
        weights = 48 * (self.centres[:, ::4, ::4].reshape(count, -1).T - 0.5).astype(np.float32)
        head = np.vstack([np.eye(count), 70 * np.eye(count)[TARGET]]).astype(np.float32)

        def body(emit, image):
            means = emit("AveragePool", image, kernel_shape=[BLOCK] * 2, strides=[BLOCK] * 2)
            classes = emit("MatMul", emit("Sub", emit("Flatten", means), 0.5), weights)
            hidden = emit("Concat", classes, unit(emit, image), axis=1)
            return emit("MatMul", emit("Relu", hidden), head)

        return save(build(body, ["N", 1, LARGE_SIDE, LARGE_SIDE]), self.folder / "model.onnx")


def column(array):
    return np.reshape(array, (-1, 1)).astype(np.float32)
