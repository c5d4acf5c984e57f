"""The parameters of the Wilson operator, as plain numbers and names."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from distrec.validation import AnyCase, Model, Real


def _upper_case(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _has_a_mass(kappa: float) -> float:
    if abs(kappa) < 1e-300:
        raise ValueError("expected a non-zero number")
    return kappa


# Beyond this range, the powers of exp(mu) in a solve overflow.
ChemicalPotential = Annotated[Real, Field(gt=-100, lt=100)]
Boundary = Annotated[Literal["antiperiodic", "periodic"], AnyCase]
Form = Annotated[Literal["Q", "Q2", "D"], BeforeValidator(_upper_case)]


class Parameters(Model):
    """`WilsonOperator` describes each."""

    mass: Real | None = None
    kappa: Annotated[Real, AfterValidator(_has_a_mass)] | None = None
    mu: ChemicalPotential = 0.0
    csw: Real = 0.0
    boundary: Boundary = "antiperiodic"
    form: Form = "Q"

    @classmethod
    def conflicts(cls, given: dict[str, Any]) -> list[str]:
        return ["give either mass or kappa"] * (("mass" in given) == ("kappa" in given))

    @property
    def bare_mass(self) -> float:
        return 1 / (2 * self.kappa) - 4 if self.kappa else self.mass or 0.0
