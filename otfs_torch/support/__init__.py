"""Tensors, threads, nested settings and files. Nothing here knows a frame."""
