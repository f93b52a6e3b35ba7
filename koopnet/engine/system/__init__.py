"""What is computed: the atoms, their symmetry, the k-points and the grid."""
