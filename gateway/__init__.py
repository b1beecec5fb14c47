"""custody-gateway. The public modules are `gateway.testing`, `gateway.receiver` and `gateway.asgi`."""
