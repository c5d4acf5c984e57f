from distrec.arrays import Array

SHORT_ONE: int
KERNELS: tuple[tuple[str, int, int], ...]

class Stencil:
    def __new__(
        cls,
        kernel: tuple[str, int, int],
        links: Array,
        clover: Array | None,
        moves: bytes,
        extents: tuple[int, ...],
        cuts: tuple[int, ...],
        split: tuple[bool, ...],
        stream: bool,
        diagonal: float,
        weights: tuple[float, float],
        lower_sign: float,
        tile: int,
        /,
    ) -> Stencil: ...
    def face_bytes(self) -> tuple[int, ...]: ...
    def pack(self, x: Array, faces: tuple[Array | memoryview, ...], /) -> None: ...
    def sweep(
        self,
        x: Array,
        out: Array,
        alpha: float,
        beta: float,
        y: Array | None,
        gamma: float,
        z: Array | None,
        weights: tuple[float, float],
        total: Array | None,
        parity: int,
        part: int,
        parts: int,
        /,
    ) -> None: ...
    def unpack(self, faces: tuple[Array | memoryview, ...], out: Array, alpha: float, parity: int, /) -> None: ...
