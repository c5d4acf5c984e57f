from distrec.arrays import Array

PATHS: tuple[str, ...]

class Stencil:
    def __new__(
        cls,
        path: str,
        links: Array,
        extents: tuple[int, ...],
        split: tuple[bool, ...],
        stream: bool,
        diagonal: float,
        fugacity: float,
        lower_sign: float,
        /,
    ) -> Stencil: ...
    def pack(self, x: Array, halo: Array, /) -> None: ...
    def sweep(
        self, x: Array, out: Array, alpha: float, beta: float, y: Array | None, part: int, parts: int, /
    ) -> None: ...
    def unpack(self, halo: Array, out: Array, alpha: float, /) -> None: ...
