"""What only the runs, weights and config files of release 0.1 need: its default and live models.

Its weights lie here too, since such a config's `start_from="default"` or `"live"` means them.
"""
