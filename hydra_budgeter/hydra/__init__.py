"""The front end for the hydra daemon. docs/hydra.md lists the traps that it steps round."""
