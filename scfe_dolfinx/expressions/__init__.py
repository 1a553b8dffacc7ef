"""UFL trees: their evaluation, separation into terms, enclosures and derivatives."""
