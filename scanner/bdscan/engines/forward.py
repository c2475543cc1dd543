"""The last resort, for trees and binarized networks: scores, and no gradient."""

from bdscan.engines.ort import OrtEngine


class ForwardEngine(OrtEngine):
    name = "forward"
    differentiates = False
