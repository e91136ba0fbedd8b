"""Iterative solvers of linear equations. They know no physics, and raise NumericalError if they do not converge.

None of them needs a matrix, only a function that applies it to a vector. They seek the solution in the Krylov space,
which is spanned by the source and by what the operator makes of it again and again. The residual of a trial solution
is the source less the operator times that solution.
"""
