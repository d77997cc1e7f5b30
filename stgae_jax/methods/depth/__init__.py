"""The depth prior: a network that knows hands, and corrects the depth of one camera's landmarks.

`api` runs it on an array (`sj.correct_depth`), and `recordings` on the hands of a recording.
`placing` uses its estimates to fit physical hands in space (`sj.fit_video` and `stgae fit`).
`network` is the model. `data`, `variation` and `method` train it, and `evaluation` tests it.
"""
