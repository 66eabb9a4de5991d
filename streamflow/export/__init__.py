"""A model as C for a microcontroller, and as an FMU. `streamflow.workflows.export` is the way in."""
