"""Contract terms, and their legs in terms of what an engine answers."""
