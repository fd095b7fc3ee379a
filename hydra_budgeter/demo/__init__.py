"""A stand-in for hydra, for the demo and the tests. It uses nothing of the guard's."""
