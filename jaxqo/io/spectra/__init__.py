"""Tables of a power spectral density, as test specifications and spreadsheets give them.

`cells` finds the headings and the rows, `columns` tells what each column holds, `breakpoints`
resolves ranges and slopes, and `units` reads and converts units. `table` runs these steps.
"""
