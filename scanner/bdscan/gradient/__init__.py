"""Reverse-mode differentiation from ONNX to ONNX, with respect to the input only."""
