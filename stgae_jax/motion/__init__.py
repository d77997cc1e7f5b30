"""Array code about motion, on which the readers, the pipeline and the models all build.

Motion is a (T, N, 3) array: T frames of N joints, each with x, y and z. A "sample" is one joint in
one frame, and NaN marks a sample that is lost. Nothing here reads a file or holds a model.

- Describing joints: `skeleton`, `layouts`, `shapes`.
- Preparing a recording: `missing`, `losses`, `continuity`, `identity`, `limbs`, `clock`, `gaps`.
- Simulating a tracker's errors, for training: `corruption`, `noise`.
- Classical filters, and measures of error: `filters`, `empirical_wiener`, `paths`, `measures`.
- Building blocks in JAX: `geometry`, `vectors`, `temporal`, `linear`.
- Special inputs: `image_landmarks`, `moving_object`.
"""
