"""Trains the benchmark's clean and backdoored models. Needs the `bench` extra."""
