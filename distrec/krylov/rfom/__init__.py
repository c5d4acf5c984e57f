"""The paper's method: U and C, the projection on U + K_j, its error, the Ritz update and restarts."""

from distrec.krylov.rfom.error_estimate import Approximation, approximate
from distrec.krylov.rfom.process import Process
from distrec.krylov.rfom.recycled_space import RecycledSpace
from distrec.krylov.rfom.recycler import Recycler
from distrec.krylov.rfom.transform import Transform
