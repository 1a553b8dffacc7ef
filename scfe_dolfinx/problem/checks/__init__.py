"""What a problem must pass before it is solved, and the first mesh that resolves its data."""
