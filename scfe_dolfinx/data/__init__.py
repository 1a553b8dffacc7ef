"""The data of a problem as functions of the place and the parameters."""
