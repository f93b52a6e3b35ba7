functional: null     # pbe, pbesol or lda; null follows the file, and is pbe if that names none
eps_inf: null        # the optical dielectric constant of a periodic cell; null computes it
periodic: null       # true or false; null follows the file
cell: null           # three lengths or vectors in Å, for a file that has no cell
charge: null         # of a molecule; null follows the file
multiplicity: null   # 2S + 1; null follows the file, and 1 asks for the closed shell whatever that says
moments: null        # in μB, to start from: one for each atom, '[2,-2,0,0]', or element, '{Fe: 4}'; null follows the file
orbitals: localized  # or, for molecules, kohn_sham
screening: response  # or gradient, second_order (the paper's eq. 9) or, for molecules, dscf (its eq. 8)
couplings: null      # between the orbitals: exchange, or ki for those of kcp.x and kcw.x; null is
                     # exchange, except with kohn_sham or second_order
basis_size: standard  # or small or large
# null leaves the next seven to the elements.
basis: null          # a PySCF name, or one for each element: '{O: gth-tzv2p}'
diffuse: null        # exponents in place of the diffuse functions: '{O: {s: 0.07, p: 0.07}}'; '{}' for none
projections: null    # the shells that the empty orbitals start from: '{H: s, Sn: p}'
n_empty: null        # how many empty orbitals
ke_cutoff: null      # the ground state's density cutoff, in hartree
spacing: null        # the grid step of all later steps, in Å
vacuum: null         # around a molecule, in Å
tolerance: 5.0e-4    # the error in α at which the response stops
compression: 1.0e-5  # the weight below which orbitals are dropped from a tile of the grid; 0 is exact
scf_tolerance: 1.0e-7  # in hartree
max_cycles: 60       # of each SCF
memory_gb: 4.0       # for the response; more lets more orbitals share one solution
