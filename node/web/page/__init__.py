"""The page, served as it is. It is a package so that wheels carry it."""
