"""Generated histories: two copies of a store get the same operations, and one of them gets compactd as well."""
