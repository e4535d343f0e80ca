"""Hydra configs and shipped weights."""
