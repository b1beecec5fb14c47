"""What each vendor means: bytes and headers in, a typed result out. No I/O. Internal to the gateway."""
