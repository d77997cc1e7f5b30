"""STGAE: Spatial-Temporal Graph Auto-Encoder for Hand Motion Denoising (ISMAR 2021)."""
