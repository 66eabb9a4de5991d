"""Finding a circuit's values from captures. `streamflow.workflows.fit` is the way in."""
