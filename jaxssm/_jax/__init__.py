"""All that jaxssm asks of JAX beyond array operations, and the only use of its unstable parts.

- Running a function as a program: `programs` (for exact shapes) and `executables` (kept on disk).
  Both rest on `signatures`, `settings`, `options` and `loaded`.
- The cache on disk: `fingerprints`, `serialising` and `cache`.
- Loops and branches: `control`, `loops`, `kernel` and `shortcuts`.
- `features` lists what rests on unstable interfaces, with the switch and the fallback of each.
"""
