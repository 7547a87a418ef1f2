"""Groups, uncertain poses, and one module for each topic of Blanco's tutorial."""

__all__ = ['camera', 'composition', 'forms', 'lie', 'manifold', 'matrices', 'planar', 'points', 'propagation']
