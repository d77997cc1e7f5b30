"""BVH: read as positions, and written as rotations."""
