"""Opening trained models, and running them on recordings of any length."""
