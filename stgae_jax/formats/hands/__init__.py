"""Files of the physical hand: tables of angles, and BVH with fixed bones."""
