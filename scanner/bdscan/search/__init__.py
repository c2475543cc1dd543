"""Optimisers that look for triggers. They see an engine and some images."""
