"""/api/v2/callbacks"""

from gateway.api.routing import Operations

operations = Operations()
