"""A model file to ONNX, one module a framework.

bdscan runs this package in a child process, which may be another environment's Python. So it
imports nothing of bdscan, and a framework only inside the module that needs it.
"""
