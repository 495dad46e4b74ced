"""Models for other programs, which jaxqo writes and does not read back.

`dmig` writes a structure for Nastran, and `spice` a subcircuit. `fmu` packs an FMU from
`fmu_terms`, `fmu_description` and the C in `fmu_runtime.c`. The last two formats start from the
form in `explicit`. `identifiers` keeps users' names from becoming code.
"""
