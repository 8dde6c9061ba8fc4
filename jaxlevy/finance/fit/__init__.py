"""`fit_surface`: its start, its weights, and its errors with their Jacobian."""
