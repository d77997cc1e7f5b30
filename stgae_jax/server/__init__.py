"""The WebSocket server behind `stgae serve`, and its demo page.

`app` accepts connections that `access` allows, and `protocol` reads and writes their messages.
`compiler` builds the live model's step for each skeleton, and `batcher` runs it for all the
streams that share it.
"""
