"""A crystal's levels between the k-points of its mesh."""
