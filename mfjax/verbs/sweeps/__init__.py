"""Solving very many points: in chunks, on devices and workers, and into stores."""
