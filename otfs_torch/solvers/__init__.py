"""Numerics on plain tensors. Nothing here knows a `State`."""
