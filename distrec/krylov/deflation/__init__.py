"""Low modes, and the sign function as a polynomial that needs them."""

from distrec.krylov.deflation.modes import LowModes
from distrec.krylov.deflation.search import ModeSearch
from distrec.krylov.deflation.sign import RoughSign, deflated_sign
from distrec.krylov.policy import Search
