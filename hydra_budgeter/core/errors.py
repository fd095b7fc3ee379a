class UserError(Exception):
    """Something a user can fix. The message is one line, and says how."""
