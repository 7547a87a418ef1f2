"""The topics `keyframes/add` and `keyframes`."""


class Keyframes:
    """To be filled in."""

    def __init__(self, node, front, solver, flush): ...
    def tick(self): ...
