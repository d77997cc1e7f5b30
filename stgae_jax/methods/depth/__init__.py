"""A prior over hands, which gives one camera's landmarks a truer depth."""
