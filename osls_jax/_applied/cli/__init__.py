"""The commands `osls fit` and `osls study`."""
