"""One mesh for all collocation points: with a solve at each, or with a reduced basis."""
