"""Proximal Newton steps for any f, g and h: what `auto` turns to when first-order steps crawl."""
