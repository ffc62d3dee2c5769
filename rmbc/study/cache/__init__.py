"""Everything that decides whether a stored result is stale."""
