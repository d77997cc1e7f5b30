"""How well each kind of model does on its test set, beside baselines."""
