"""The sum of a random number of independent amounts, accurate in relative terms in both tails.

A Fourier transform gives such a law to about 1e-16 in absolute terms, which says nothing of a
probability of 1e-30. So the scores are divided into *bands*, and each band gets its own transform:

1. `severity` turns the law of one amount into weighted values.
2. `planning` chooses, for each band, an exponential tilt that brings the band's probabilities near
   1, and a lattice that holds the tilted law.
3. `lattice` computes the tilted law by a fast Fourier transform, and undoes the tilt.
4. `pieces` gathers the band's cells into a few pieces with the same mass, mean and variance.
5. `single_loss` replaces a band far out in a heavy tail, where one amount makes the total.
6. `table` joins the bands' pieces into one quantile function.

Derivatives flow through steps 1 and 3 to 6. The choices of step 2 are held fixed.
"""
