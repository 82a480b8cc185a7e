"""A live stream is pushed through a mesh of recoding peers. `mesh.Mesh` is the way in. See docs/internals/live.md."""
