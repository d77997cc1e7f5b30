"""JSON and JSON Lines of landmarks, in whatever shape a logger gave them."""
