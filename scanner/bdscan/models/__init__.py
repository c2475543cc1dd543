"""Whatever the user names as the model, to a loaded ONNX graph. Converters run in a child."""
