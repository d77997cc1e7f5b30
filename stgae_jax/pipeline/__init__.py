"""What users call to clean motion: prepare it, clean it with a model, and restore it."""
