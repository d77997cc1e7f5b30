"""The methods, each in a folder with its network, its loss, its config and its shipped weights.

`wiener` is the default model, `live` the model for streams, and `depth` corrects one camera's
depth. `stgae`, `dgnn`, `geneoh`, `pahmt` and `travelnet` each follow a paper. `legacy` runs the
models of release 0.1. Methods do not import each other, and the layers below them reach one only
through `registry.py` and `interface.py`.
"""
