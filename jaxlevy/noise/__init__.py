"""A path's Brownian increments and large jumps, and the schemes that prepare their laws."""
