"""What each vendor means: bytes and headers in, a typed result out. No I/O. Internal to the gateway.

It is imported as `gateway.providers`, through a link, so its modules import each other by relative names.
"""
