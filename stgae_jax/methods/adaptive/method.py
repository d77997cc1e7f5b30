from stgae_jax.methods.legacy.adaptive import AdaptiveConfig

__all__ = ["AdaptiveConfig"]
