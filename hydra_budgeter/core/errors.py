class UserError(Exception):
    """Something a user can fix. The message is one line, and says how."""

    code = 1
    """The command's exit code."""
