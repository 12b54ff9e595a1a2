"""How programs are compiled, cached and run. Nothing here knows any statistics."""
