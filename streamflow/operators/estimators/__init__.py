"""Operators that estimate what is not measured."""
