"""Mass, damping and stiffness as finite-element programs export them."""
