"""Measures of a repeated movement, such as finger tapping: `sj.measure` and `stgae measure`.

`signals` turns each hand into one curve over time, `cycles` cuts that curve into cycles and
measures them, and `api` makes tables of the result. `page` draws it.
"""
