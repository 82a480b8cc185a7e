"""`--http`: a live page, the content, and metrics. Nothing here is imported without that option."""
