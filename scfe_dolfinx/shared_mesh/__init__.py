"""One mesh for all collocation points, with a reduced basis on it."""
