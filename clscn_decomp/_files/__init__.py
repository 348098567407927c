"""All that is read or written: instances, sales histories, result folders and checkpoints."""
