"""Averaging, conditioning and the decoding of frames."""
