"""Files: fields, checkpoints, history and the run folder. The only users of h5py."""
