"""MPI and PETSc: ranks in step, options, blocks of vectors, sparse matrices and solvers."""
