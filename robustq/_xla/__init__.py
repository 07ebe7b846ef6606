"""All that exists only to please the compiler.

`compiled` is the decorator that the rest of robustq uses in place of `jit`. It turns a call into a
`Program`, whose executable is found in the `cache` by a key made from a `fingerprint` of the code
and from its `surroundings`. `transformations` makes programs work under `grad` and `vmap`, and
`looped` lets one serve batches of any size. `mappings` bounds how many a process holds. `fusion`,
`vectors` and `logarithm` make the code fast.
"""
