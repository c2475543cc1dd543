"""The result of a scan, and one file a format."""
