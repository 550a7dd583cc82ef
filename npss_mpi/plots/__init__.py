"""Pictures, from stored runs. They need no display and no MPI."""
