"""The running guard that every front end shares: `Guard.handle(event)`."""
