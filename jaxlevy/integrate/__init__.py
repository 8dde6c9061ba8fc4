"""One path's program, from its step to its saved states, and the entry points that run it."""
