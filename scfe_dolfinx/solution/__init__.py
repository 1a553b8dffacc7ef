"""The result of a run: evaluation, statistics, verification, and files."""
