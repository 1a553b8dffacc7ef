"""One mesh for each collocation point."""
