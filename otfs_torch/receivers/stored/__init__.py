"""Receivers from configs and files, and back."""
