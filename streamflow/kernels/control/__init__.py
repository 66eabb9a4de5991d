"""Controllers, and the identification and line estimators that feed them."""
