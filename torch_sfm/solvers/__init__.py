"""Krylov solvers. They know a linear operator and no physics, and raise if they do not converge."""

__all__: list[str] = []
