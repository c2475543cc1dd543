"""Run a network forwards and backwards. Searches see these and nothing of ONNX."""
