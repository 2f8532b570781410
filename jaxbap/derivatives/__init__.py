"""The implicit derivative of a solution, whichever solver found it.

`driver/point.py` holds the rule for a tangent, which JAX transposes for a gradient. The rule first solves,
and `driver/handover.py` ends that solve with a `Solved`. It then calls `implicit.tangents_at`, which solves
one linear system. Read in this order:

    solved       what the solve hands over
    implicit     the linear system, from the optimality conditions, in the user's units
    parts        each constraint's part of it
    basis        its solution by the active-set method's own factor, where that was kept
    system       otherwise: into the solvers' units, and the choice between the next two
    iterative    its solution by a Krylov method
    direct       its solution by a factorisation, in three steps:
      rows         each set as rows
      factorised   their regularised KKT matrix
      refinement   the corrections that take the regularisation away again

Unless the method knows the active set, the handover has to find it:

    active       which constraints count as active
    weak         which of those at a kink do
    touching     which of several sets that touch carries the dual

Two special cases:

    masked       huge entries of the point, which the solve clipped
    smoothed     in place of `implicit` under `smoothing=`: the derivative on the central path

And what they share:

    equations    the system's data, in the solvers' units
    sides        the state of a linear row, as a label or as a point
    slices       sums and maxima over each single constraint of a block
    tangents     a smooth set near the solution, as tangents and a curvature
"""
