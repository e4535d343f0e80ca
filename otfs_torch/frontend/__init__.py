"""Signal processing on a stream of samples. Nothing here knows a file."""
