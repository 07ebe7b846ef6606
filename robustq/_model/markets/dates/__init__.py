"""The dates of a table's rows, whether the table is in a file or in memory. Needs no JAX."""
