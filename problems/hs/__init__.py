"""The Hock-Schittkowski problems, as CUTEst states them.

W. Hock and K. Schittkowski, "Test examples for nonlinear programming codes", Springer, 1981.
The order of variables and rows, the signs and limits of rows, and the starts are those of CUTEst
(Gould, Orban and Toint), which has no problems 58, 82, 94 and 115.
"""

# Importing a module registers its problems.
from . import hs001_025, hs026_050, hs051_066, hs067_084, hs085_100, hs101_119  # noqa: F401
