"""The case file: its keys, how it is read and checked, and the built-in cases."""
