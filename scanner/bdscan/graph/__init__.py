"""Load an ONNX file and bring it into one form: NCHW float images in, logits out."""
