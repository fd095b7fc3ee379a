"""Session folders on disk become readings. Nothing here writes to hydra's."""
