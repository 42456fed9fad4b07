"""Hand-written loops and pycaputo beside us: 16,641 unknowns, 1,000 steps, the same solver."""

from common.model import Model, distance, stopwatch
from common.report import report
from common.rivals import Floor, careful_loop, plain_loop, pycaputo_loop

STEPS, model = 1000, Model(128)
options = Floor(model).options
stepping, values, _ = model.solve(STEPS, method="stepping", petsc_options=options)
solving, solved, _ = model.solve(STEPS)
print(f"  stepping takes {stepping:.2f} s, and solve() {solving:.2f} s")
report("distance of solve() from stepping", distance(solved, values), at_most=1e-10)
for loop in (careful_loop, plain_loop, pycaputo_loop):
    loop(model, 2, options)  # compiles and imports
    with stopwatch() as watch:
        theirs = loop(model, STEPS, options)
    note = f"{watch.seconds:.1f} s, {watch.seconds / solving:.0f} x solve()"
    report(f"{loop.__name__} / stepping", watch.seconds / stepping, at_least=2, note=note)
    report("  its distance from our answer", distance(theirs, values), at_most=1e-10)
