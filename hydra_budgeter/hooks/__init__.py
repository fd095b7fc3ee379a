"""The front end for agents in a terminal: their hooks, and the guard that those ask."""
