"""The measurements behind l1dolfinx/algebra/choice.py, beside what its model predicts.

Run it under mpiexec for the figures on several ranks.
"""

from common.model import Model, comm, make_ksp, stopwatch

from l1dolfinx.algebra import choice

for dim, cells in [(2, 64), (2, 128), (2, 256), (2, 512), (3, 12), (3, 24), (3, 40)]:
    model = Model(cells, dim)
    work, (mass, system) = choice.Workload.of(model.V), model.matrices(100)
    b, x = system.createVecs()
    b.setRandom()
    for kind in (choice.native, choice.pivoting, choice.multigrid):
        solver = kind(work, True)
        if solver.setup > 10:
            continue
        method = {"ksp_type": "preonly" if solver.direct else "cg", "ksp_rtol": 1e-12}
        with stopwatch() as setup:
            ksp = make_ksp(system, solver.options | method)
        with stopwatch() as solves:
            for _ in range(10):
                ksp.solve(b, x)
        ksp.destroy()
        if comm.rank == 0:
            print(
                f"  {dim}D {model.unknowns:>8,} {solver.name:<26}"
                f"set-up {1e3 * setup.seconds:7.0f} ms (model {1e3 * solver.setup:7.0f}), "
                f"solve {100 * solves.seconds:7.2f} ms (model {1e3 * solver.solve:7.2f})"
            )
