"""A switched circuit: its simulation, and the filter that follows it."""
