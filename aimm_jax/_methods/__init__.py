"""The samplers: the paper's and the default, behind one protocol."""
