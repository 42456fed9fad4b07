"""One solve in a fresh process, so that its peak memory means something. Prints JSON."""

import json
import sys

import l1dolfinx as l1
from common import everyday
from common.model import Model, comm, peak_megabytes
from l1dolfinx.algebra import choice

options = json.loads(sys.argv[1])
imported = peak_megabytes()
model = Model(options.pop("cells"), options.pop("dim", 2))
if options.pop("multigrid", False):
    # In 2D a factorization would win at these sizes.
    choice.Workload.factor_fits = False
if beta := options.pop("beta", None):
    options["operator"] = l1.riemann_liouville(model.V, beta)
form, steps = getattr(everyday, options.pop("form", ""), None), options.pop("steps")
if form:
    everyday.build(model, form, steps).destroy()  # compiles
    seconds, values, stats = everyday.solve(model, form, steps, **options)
else:
    seconds, values, stats = model.solve(steps, **options)
result = vars(stats) | {"seconds": seconds, "unknowns": model.unknowns}
result |= {"megabytes": peak_megabytes(), "imported": imported}
result["norm"] = comm.allreduce(sum(values[: model.V.dofmap.index_map.size_local] ** 2)) ** 0.5
if comm.rank == 0:
    print(json.dumps(result))
