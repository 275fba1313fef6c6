"""JAXopt's own `BoxOSQP`, matrix-free, on a `Programme`."""

import warnings

import jax
import jax.numpy as jnp

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt


def box_osqp(programme, **options):
    """The solution of each lane. With no options, the solver is as it comes."""

    def constraints(matrix, x):
        matrix = jax.tree.map(lambda entries: entries[..., None], matrix)
        return matrix.times(x[..., None])[..., 0], x

    solver = jaxopt.BoxOSQP(matvec_Q=jnp.multiply, matvec_A=constraints, **options)

    def solve(lane):
        bounds = (lane.target, lane.low), (lane.target, lane.high)
        step = solver.run(None, (lane.curvature, lane.cost), lane.matrix, bounds)
        return step.params.primal[0]

    # JAXopt mixes number types.
    with jax.numpy_dtype_promotion("standard"):
        return jax.vmap(solve, in_axes=-1, out_axes=-1)(programme)
