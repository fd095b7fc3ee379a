"""`reset` and `grant`, for the command line and for slash commands alike."""
