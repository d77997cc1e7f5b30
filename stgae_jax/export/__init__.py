"""The live model as files that run without this package: ONNX, jax.export and a web module.

`stgae export` calls `files`. For ONNX, `onnx_graph` translates the model's step from JAX, and
`short_forms` replaces some of its arithmetic by forms with fewer operations.
"""
