"""Release 0.1's default and live models, so that its stored runs still clean as they did.

This code is frozen, and runs forwards only. It shares nothing with today's models, so they are free
to change. Its numbers are part of those models, and the stored weights fit no others.
"""
