"""What knows nothing of backdoors: files, limits, processes, sessions and array types."""
