"""Trigger families: parameterised changes of an image, one file each."""
