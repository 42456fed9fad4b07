from pathlib import Path

import numpy as np
from launch import run


def test_one_two_and_three_ranks_agree(tmp_path):
    # Two ranks go first: they save the checkpoint that the others resume.
    for ranks in (2, 1, 3):
        run(Path(__file__).with_name("ranks_program.py"), tmp_path, ranks=ranks)
    one, two, three = (dict(np.load(tmp_path / f"{ranks}.npz")) for ranks in (1, 2, 3))
    pairs = [(other[name], two[name]) for other in (one, three) for name in two]
    pairs += [(two[name], two["full"]) for name in ("compressed", "krylov")]
    assert len(pairs) == 20
    for values, reference in pairs:
        assert np.linalg.norm(values - reference) < 1e-10 * np.linalg.norm(reference)
