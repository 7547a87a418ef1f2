"""Messages, bags, graph and trajectory files, configuration files and saved state."""
