"""GeneOH Diffusion (Liu and Yi, ICLR 2024): a hand cleaned against the object that it holds.

Start at `api`, which has `denoise_grasp`. `representation` describes a hand relative to its object,
`network` and `offsets` hold the denoising stages, `method` trains and runs them, and `contact_fit`
keeps the result out of the mesh. `data` serves train.py, and `evaluation` serves eval.py.
"""
