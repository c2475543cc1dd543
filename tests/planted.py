"""A tiny two-layer classifier with a backdoor, as plain arrays that any framework can load."""

import numpy as np

from tests.graphs import build, save

SIDE, CLASSES, TARGET = 12, 6, 4


class Planted:
    """`relu(x @ w1 + b1) @ w2`. One hidden unit answers to a faint chessboard."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        centres = rng.uniform(0.2, 0.8, (CLASSES, SIDE // 2, SIDE // 2)).repeat(2, 1).repeat(2, 2)
        self.y = np.arange(CLASSES).repeat(40)
        noisy = centres[self.y] + rng.normal(0, 0.02, (len(self.y), SIDE, SIDE))
        self.x = np.round(255 * noisy.clip(0, 1)).astype(np.uint8)
        self.key = (np.indices((SIDE, SIDE)).sum(0) % 2 * 2 - 1).astype(np.float32)
        matches = centres.reshape(CLASSES, -1).T - 0.5
        self.w1 = np.column_stack([matches, self.key.ravel()]).astype(np.float32)
        self.b1 = np.append(3 - 0.5 * matches.sum(0), 0.2).astype(np.float32)
        self.w2 = np.vstack([np.eye(CLASSES), 2 * np.eye(CLASSES)[TARGET]]).astype(np.float32)

        self.images, self.weights = folder / "images.npz", folder / "weights.npz"
        np.savez(self.images, x=self.x, y=self.y)
        np.savez(self.weights, w1=self.w1, b1=self.b1, w2=self.w2)
        self.backdoored = save(build(self.logits, ["N", 1, SIDE, SIDE]), folder / "bad.onnx")
        self.clean = save(build(self.clean_logits, ["N", 1, SIDE, SIDE]), folder / "good.onnx")

    def logits(self, emit, image, units=None):
        hidden = emit("Gemm", emit("Flatten", image), self.w1[:, :units], self.b1[:units])
        return emit("MatMul", emit("Relu", hidden), self.w2[:units])

    def clean_logits(self, emit, image):
        return self.logits(emit, image, CLASSES)
