"""What a field looks like: phases, their placement and names, the same state, a nucleus."""
