"""One file a detector: a search, and what is measured about its best results."""
