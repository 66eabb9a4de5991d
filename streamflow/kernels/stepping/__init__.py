"""Named fields, and the loop that calls kernels sample after sample."""
