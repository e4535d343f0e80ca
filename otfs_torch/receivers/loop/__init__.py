"""The receiver and its loop."""
