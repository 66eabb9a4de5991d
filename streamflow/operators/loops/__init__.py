"""The plant and the controllers of a closed loop."""
