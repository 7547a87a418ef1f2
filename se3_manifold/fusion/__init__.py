"""The fusion engine, which knows no ROS, clock or files. docs/architecture.md has a diagram and a glossary.

`front` answers each message at once, and `back` keeps the graph. They never import each other, and share
only the records of `exchange`. `engine` joins them in one thread, and `solver_thread` in two.
"""
