"""Many models: where they come from, how each is run, and what is kept."""
