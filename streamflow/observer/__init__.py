"""A circuit's extended Kalman filter, and the bounds on its estimates."""
