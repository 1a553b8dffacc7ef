"""The options of a run as typed values: the goal, the norm and the strategy."""
