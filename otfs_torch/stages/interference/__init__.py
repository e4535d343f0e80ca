"""Interference as a third unknown, beside the channel and the symbols."""
