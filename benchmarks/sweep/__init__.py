"""Random problems on data as it comes, solved at default settings and judged independently."""
