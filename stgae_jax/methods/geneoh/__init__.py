"""GeneOH Diffusion (Liu and Yi, ICLR 2024): a hand cleaned against the object that it holds.

Start at `api`, which has `denoise_grasp`. `representation` describes a hand relative to its object.
`method` trains and runs the three denoising stages, which come in two designs: the shipped one in
`trajectory_stages` and `network`, and the paper's in `paper_stages`, `paper_networks` and `ddpm`.
`offsets` holds a stage that comes before them, and `contact_fit` keeps the result out of the mesh.
`data` serves train.py, and `evaluation` serves eval.py.
"""
