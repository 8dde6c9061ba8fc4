"""Random numbers as a pure function of a key, a stream, a path and an index."""
