"""Stages that estimate the channel and its paths."""
