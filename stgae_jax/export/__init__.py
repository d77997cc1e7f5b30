"""The live model as files that run without this package: ONNX, jax.export and a web module."""
