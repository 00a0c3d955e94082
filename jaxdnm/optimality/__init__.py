"""Whether a point is a solution: a certificate for a regular one, a diagnosis for the rest."""
