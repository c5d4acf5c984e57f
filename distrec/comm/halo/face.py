"""The faces of a block that other ranks need."""

from collections.abc import Sequence
from typing import NamedTuple

from distrec.comm.decomposition import DIRECTIONS, Decomposition


class Face(NamedTuple):
    """One of the messages that every rank sends and receives. Its size is in bytes, and the same at both ends."""

    number: int
    size: int
    source: int
    destination: int


def faces_of(block: Decomposition, face_bytes: Sequence[int]) -> list[Face]:
    """For each split direction in turn, the face that travels backward, and then the one that travels forward."""
    ways = [(mu, step) for mu in DIRECTIONS if block.grid[mu] > 1 for step in (1, -1)]
    return [
        Face(number, face_bytes[mu], block.neighbour(mu, step), block.neighbour(mu, -step))
        for number, (mu, step) in enumerate(ways)
    ]


def starts_of(faces: Sequence[Face], first: int) -> dict[int, int]:
    """By its number, the byte at which each face starts, if they follow each other from byte `first`."""
    return {face.number: first + sum(other.size for other in faces[:i]) for i, face in enumerate(faces)}
