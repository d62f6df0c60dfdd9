"""Dense matrices for the reference solver, from DOLFINx forms on one process."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from reference import System


def dense(form):
    """A bilinear form as a dense matrix, or a linear form as a vector, on all dofs."""
    compiled = fem.form(form)
    if compiled.rank == 2:
        return fem.assemble_matrix(compiled).to_dense()
    return fem.assemble_vector(compiled).array.copy()


def assemble_system(
    V,
    *,
    T,
    alpha,
    controls,
    time=None,
    target=(),
    source=(),
    initial=None,
    terminal_target=None,
    bcs=(),
    mass=None,
    stiffness=None,
    observation=None,
    terminal_weight=0.0,
    **options,
):
    """The `System` of a control problem on V, with the wall values lifted out.

    A shape is a number, a `Function`, a UFL expression or, for controls and sources, a linear
    form. `target` and `source` are lists of (profile, shape), each profile a function of an array
    of times. A source whose profile is None depends on `time` and is assembled at every time.
    `options` (`bounds`, `breakpoints`, `layers`) go to `System`.
    """
    if V.mesh.comm.size != MPI.COMM_SELF.size:
        raise ValueError("The reference needs a mesh on one process.")
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(domain=V.mesh)
    plain = u * v * dx
    observation = plain if observation is None else observation
    M0, C = dense(plain), dense(observation)
    M = M0 if mass is None else dense(mass)
    A = dense(ufl.inner(ufl.grad(u), ufl.grad(v)) * dx if stiffness is None else stiffness)

    wall, free = np.zeros(len(M)), np.ones(len(M), dtype=bool)
    for bc in bcs:
        bc.set(wall)
        free[bc.dof_indices()[0]] = False
    inner = np.ix_(free, free)

    def nodal(shape):
        """The dofs of a shape that lies in V, which then needs no form of its own."""
        if shape is None or np.isscalar(shape):
            return np.full(len(M), shape or 0.0)
        if isinstance(shape, fem.Function) and shape.function_space == V:
            return shape.x.array
        return None

    def linear(shape):
        return shape if isinstance(shape, ufl.Form) else shape * v * dx

    def load(shape, form=plain, matrix=M0):
        if (values := nodal(shape)) is not None:
            return matrix @ values
        return dense(shape if isinstance(shape, ufl.Form) else ufl.replace(form, {u: shape}))

    def product(first, second, form, matrix):
        for one, other in ((first, second), (second, first)):
            if (values := nodal(one)) is not None:
                return values @ load(other, form, matrix)
        return fem.assemble_scalar(fem.form(ufl.replace(form, {u: first, v: second})))

    def combine(profiles, vectors):
        return lambda t: np.column_stack([profile(t) for profile in profiles]) @ vectors

    # With y = wall + (free part), the wall is one more term of each datum.
    lift = fem.Function(V)
    lift.x.array[:] = -wall
    profiles, shapes = zip(*target, (np.ones_like, lift))
    tracked = combine(profiles, np.array([load(shape, observation, C)[free] for shape in shapes]))
    gram = np.array([[product(a, b, observation, C) for a in shapes] for b in shapes])
    amplitudes = combine(profiles, np.eye(len(shapes)))
    final = (terminal_target, lift)

    products = [(profile, load(shape)) for profile, shape in source if profile is not None]
    heating, loads = zip(*products, (np.ones_like, -A @ wall))
    separable = combine(heating, np.array(loads)[:, free])
    moving = [fem.form(linear(shape)) for profile, shape in source if profile is None]

    def total_source(times):
        values = separable(times)
        for form in moving:
            before, vector = float(time.value), np.empty(len(M))
            for row, t in zip(values, times):
                time.value, vector[:] = t, 0.0
                fem.assemble_vector(vector, form)
                row += vector[free]
            time.value = before
        return values

    return System(
        T=T,
        alpha=alpha,
        M=M[inner],
        A=A[inner],
        B=np.column_stack([load(shape)[free] for shape in controls]),
        C=C[inner],
        initial=np.linalg.solve(M0[inner], (load(initial) - M0 @ wall)[free]),
        source=total_source,
        target=tracked,
        gamma=terminal_weight,
        M0=M0[inner],
        terminal_load=sum(load(shape) for shape in final)[free],
        target_square=lambda t: np.einsum("ti,ij,tj->t", amplitudes(t), gram, amplitudes(t)),
        terminal_square=sum(product(a, b, plain, M0) for a in final for b in final),
        **options,
    )
