"""Trained models: their weights, their options, and the pure denoiser with its windows."""
