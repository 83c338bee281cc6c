"""Small finders, one for each kind of incident in a series. Each gives spans, which `merging` makes into incidents."""
