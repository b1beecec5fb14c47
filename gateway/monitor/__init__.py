"""The approval-monitor clients."""

from gateway.monitor.clients import BuiltinMonitor, HttpMonitor, Monitor, Reply, Result
from gateway.monitor.restate import RestateMonitor
from gateway.monitor.signal import Signal, encode_signal

__all__ = ["BuiltinMonitor", "HttpMonitor", "Monitor", "Reply", "RestateMonitor", "Result", "Signal", "encode_signal"]
