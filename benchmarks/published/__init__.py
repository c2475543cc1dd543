"""Bring the models of published.json into the cache, from clones of their repositories."""
