# No scene: `transmit` writes the waveform itself.
{}
