"""What can be told of a model with no images: its weights, and what synthesised inputs show."""
