"""Compile, cache and run programs: on which devices, in what stages, with what bar."""
