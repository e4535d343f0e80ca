"""What a receiver returns, and whether to trust it."""
