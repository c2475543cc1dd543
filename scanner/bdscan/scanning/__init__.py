"""One scan from start to end: take the inputs in, run the detectors, write the report."""
