"""Tells whoever pays: by a command, a notification or a metrics page."""
