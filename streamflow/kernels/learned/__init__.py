"""A trained model's steps: regressors, networks, trust and the final estimate."""
