"""The stages of a run.

Each is a function of the problem, the results of earlier stages and its own work in progress. It
returns its result or a `Setback`, and changes nothing but that work.
"""
