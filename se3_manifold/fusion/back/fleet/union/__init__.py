"""The union: one graph of all logs, which follows from their pages alone. In the node it has a thread of its own."""
