"""Operators that condition, reshape or measure signals."""
