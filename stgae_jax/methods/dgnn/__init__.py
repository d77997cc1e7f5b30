"""DGNN: a directed graph network that finds the lost joints of a body."""
