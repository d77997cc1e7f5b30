"""The path by which config files import a live model. `LiveConfig` is that of release 0.1."""

from stgae_jax.methods.legacy.live import LiveConfig
from stgae_jax.methods.live.kalman import KalmanConfig

__all__ = ["KalmanConfig", "LiveConfig"]
