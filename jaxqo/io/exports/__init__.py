"""Mass, damping and stiffness as finite-element programs export them.

`reader` puts an `Export` together. `companions` finds its files, `abaqus`, `nastran` and
`matrix_file` parse them into `entries`, and `checks` looks for truncation. `calculix`, with `mesh`,
`sections` and `expansion`, works out which equations stand for a shell or beam node.
`loads` reads load vectors, and `losses` turns a structural damping into a modal one.
"""
