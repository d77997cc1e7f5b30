"""Hands from a live camera: `sj.Tracker` and `stgae live`.

`api` has the `Tracker`, which gives each picture to `video.live` and names the hands that it finds.
`estimating` takes one hand through the depth prior, the live denoiser and the physical hand.
`sources` reads cameras and videos for the command, and `recorder` keeps what it has seen.
"""
