"""What the loop asks of a mesh strategy, and what both strategies share."""
