"""custody-gateway. The public Python modules are `gateway.testing` and `gateway.receiver`; the rest is internal."""
