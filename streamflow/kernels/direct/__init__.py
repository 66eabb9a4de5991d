"""The direct filter's search for bounds."""
