"""The adaptive loop, its steering and its budgets."""
