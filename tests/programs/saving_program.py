"""Saves after every step, so that a kill at any moment is likely to land in a save."""

import os
import sys

import cases

import l1dolfinx as l1


def build():
    return cases.heat(cases.space(2, 40), 0.5, l1.TimeGrid.uniform(1.0, 5000), method="stepping")


if __name__ == "__main__":
    with build() as problem:
        for _ in range(30):
            problem.step()
        problem.save_checkpoint(sys.argv[1])
        processes = cases.WORLD.gather(os.getpid())
        if processes:
            print(*processes, flush=True)
        problem.solve(checkpoint=sys.argv[1], checkpoint_every=1)
