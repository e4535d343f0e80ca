"""What wraps a receiver, to decode a frame with the help of other frames or other receivers."""
