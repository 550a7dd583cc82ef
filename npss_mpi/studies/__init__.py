"""Work made of many runs, or of the parts of one."""
