"""Stages for a channel that is a field over delay and Doppler, and no list of paths."""
