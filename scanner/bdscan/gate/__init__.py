"""What surrounds a scan in a pipeline: where settings come from, and what stops the build."""
