"""The AsyncAPI document, made from the catalogue."""

from typing import Any

import msgspec

from gateway.dispatcher.catalogue import Catalogue, state_of
from gateway.dispatcher.envelopes import Envelope

_HEADERS = {
    "webhook-id": "The event's id. It stays the same over retries.",
    "webhook-timestamp": "When this attempt was signed, in seconds since the epoch.",
    "webhook-signature": "Standard Webhooks signatures, `v1,<base64>`, separated by spaces.",
    "webhook-delivery-id": "This attempt's id, for a receipt.",
    "webhook-endpoint-id": "The endpoint's id, for a receipt.",
}


def asyncapi_document(catalogue: Catalogue, version: str) -> dict[str, Any]:
    _, schemas = msgspec.json.schema_components([Envelope], ref_template="#/components/schemas/{name}")
    schemas["Headers"] = {
        "type": "object",
        "required": list(_HEADERS),
        "properties": {name: {"type": "string", "description": meaning} for name, meaning in _HEADERS.items()},
    }
    messages = {
        name: {
            "name": name,
            "summary": entry.description or name,
            "headers": {"$ref": "#/components/schemas/Headers"},
            "payload": {
                "allOf": [
                    {"$ref": "#/components/schemas/Envelope"},
                    {"properties": {"type": {"const": name}, "lifecycle_state": {"const": state_of(name)}}},
                ]
            },
            "x-personal-data-fields": catalogue.withheld(name),
            "x-recallable": catalogue.recallable(name),
        }
        for name, entry in catalogue.types.items()
    }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "custody-gateway events", "version": version},
        "defaultContentType": "application/json",
        "channels": {
            "endpoint": {
                "address": None,
                "description": "A subscriber's HTTPS endpoint. Each event is POSTed to it at least once.",
                "messages": {name: {"$ref": f"#/components/messages/{name}"} for name in messages},
            }
        },
        "operations": {"deliver": {"action": "send", "channel": {"$ref": "#/channels/endpoint"}}},
        "components": {"messages": messages, "schemas": schemas},
    }
