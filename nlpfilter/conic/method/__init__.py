"""The homogeneous self-dual method for cone programs, as pure functions over an engine.

It follows chapter 9 of Domahidi's thesis, with the quadratic objective kept as it is (Goulart and
Chen, 2024). With M = [A; G], it drives to zero the residuals

    Px + M'z + c tau,    Mx + s - h tau,    s o z,    tau kappa

for s and z in the cones. Then x / tau is a solution, or else kappa > 0 and x or z proves that
there is none.
"""
