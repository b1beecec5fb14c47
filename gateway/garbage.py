"""How often Python looks for garbage."""

import gc


def collect_seldom() -> None:
    """By default it looks after every 700 new objects, and keeps walking the requests in flight and the imports."""
    gc.set_threshold(30_000)
