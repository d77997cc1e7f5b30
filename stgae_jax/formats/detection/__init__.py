"""Finding the motion in a table's columns, whichever container they came from. See `detect`."""
