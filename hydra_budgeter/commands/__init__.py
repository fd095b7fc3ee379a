"""The work of the commands that change something, for the shell and for slash commands alike."""
