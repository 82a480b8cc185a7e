"""A manifest in a form that tests can compare."""

from shiftcast.node.metadata.entries import FILE


def files_of(manifest):
    """The path, offset in the content and size of each regular file."""
    entries = manifest.entries
    return [
        (path, manifest.content.span(entries.original(index)).start, entries.sizes[index])
        for index, path in entries.paths()
        if entries.kinds[index] == FILE
    ]
