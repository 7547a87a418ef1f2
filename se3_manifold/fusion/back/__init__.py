"""The back end: keeps and solves the graph, on the solver's thread. Other packages use only `queries`."""
