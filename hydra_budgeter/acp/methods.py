"""The names of the methods that a client sends."""

PROMPT = "session/prompt"
STEERING = "_session/steering"
"""The method that puts a prompt into a running turn."""
GOAL = "_session/goal"
"""A goal makes the agent start turns by itself."""
CANCEL = "session/cancel"
INITIALIZE, NEW, FORK = "initialize", "session/new", "session/fork"
LOADS = ("session/load", "session/resume")
CLOSES = ("session/close", "session/delete")
CANCEL_REQUEST = "$/cancel_request"
