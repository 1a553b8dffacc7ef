"""The shape of the real domain, as a map from the straight mesh."""
