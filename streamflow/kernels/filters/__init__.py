"""Kalman and particle filters on any model, and smoothing."""
