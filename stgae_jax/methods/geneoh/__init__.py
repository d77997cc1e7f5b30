"""GeneOH Diffusion (Liu and Yi, ICLR 2024): a hand cleaned against the object that it holds."""
