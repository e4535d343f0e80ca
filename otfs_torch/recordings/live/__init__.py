"""Samples as they arrive: from a pipe, a socket or a program's own blocks."""
