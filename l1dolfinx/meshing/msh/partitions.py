"""Telling one file of a mesh that gmsh split into partitions from a whole, partitioned mesh."""

from dataclasses import dataclass, field

import numpy as np

ADVICE = "save the mesh as one file, with Mesh.PartitionSplitMeshFiles = 0 or without -part_split"


@dataclass
class Partitions:
    """What a file says of partitions.

    Attributes:
        entities: MSH 4: the partitions of each entity of the whole mesh, by dimension and tag.
        saved: MSH 4: the entities that have elements in this file.
        tagged: MSH 2: the partitions that this file's elements name, as owners or neighbours.
        owners: MSH 2: the partitions that own them.
    """

    entities: dict[tuple[int, int], set[int]] = field(default_factory=dict)
    saved: set[tuple[int, int]] = field(default_factory=set)
    tagged: set[int] = field(default_factory=set)
    owners: set[int] = field(default_factory=set)

    def note_tags(self, tags: np.ndarray) -> None:
        """Take in MSH 2's tags from the third on: a count, the owner, and negated neighbours."""
        if tags.shape[1] >= 2:
            tags = tags[(tags[:, 0] == tags.shape[1] - 1) & (tags[:, 1] > 0)]
            self.owners.update(np.unique(tags[:, 1]).tolist())
            self.tagged.update(np.unique(np.abs(tags[:, 1:])).tolist())

    def require_whole(self, groups: dict[tuple[int, int], tuple[int, ...]], gaps: bool) -> None:
        """Refuse a file that holds one partition of several.

        Args:
            groups: The physical groups of each entity.
            gaps: Whether the node numbers skip any, counting from 1.
        """
        # MSH 2 gives no count of partitions, but a part keeps the node numbers of the whole.
        if len(self.owners) == 1 and (self.tagged != {1} or gaps):
            raise _only(min(self.owners))

        saved = [key for key in self.saved if key in self.entities]
        if not saved or not (common := set.intersection(*(self.entities[key] for key in saved))):
            return
        # Gmsh saves either everything, or only what is in a physical group.
        dim = max(dim for dim, _ in saved)
        everything = any(not groups[key] for key in saved if key[0] == dim)
        for key, partitions in self.entities.items():
            if not partitions & common and (everything or groups[key]):
                raise _only(min(common))


def _only(partition: int) -> ValueError:
    return ValueError(
        f"it holds only partition {partition} of a mesh that gmsh split into several files; "
        f"{ADVICE}. read_mesh spreads it over the ranks by itself"
    )
