"""What no error bound covers: the ways in which a problem differs from the one that was meant."""
