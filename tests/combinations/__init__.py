"""Small 2D cases in which the features meet, and what must not change their answers.

`drawing` makes them from a seed, `posing` writes one as a case in several equivalent ways, and
`checking` runs those and compares. `scripts/combinations` does so for hundreds.
"""
