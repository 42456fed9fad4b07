"""The parts of a mixed function, which DOLFINx evaluates and writes only one by one."""

from dolfinx import fem


def components(u: fem.Function, name: str = "") -> list[tuple[str, fem.Function]]:
    """Views of the parts that are not themselves mixed, named as in `name_0_1`."""
    if not u.ufl_element().is_mixed:
        return [(name, u)]
    count = u.function_space.num_sub_spaces
    return [pair for i in range(count) for pair in components(u.sub(i), f"{name}_{i}")]
