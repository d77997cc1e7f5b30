"""A folder for each method: its network, its objective and its config."""
