"""One training loop for every method, with its checkpoints and its evaluation.

Start with `loop.py`, which `stgae train` calls. It takes its settings from `config.py`, its data
from `batches.py` and its learning rate from `schedule.py`, and runs the compiled steps of
`step.py`. `run_folder.py` and `checkpoints.py` keep the run on disk, and `distributed.py` keeps
several processes in step. `evaluation.py` scores a trained denoiser for `stgae eval`.
"""
