"""The approval-monitor clients."""

from gateway.approvals.records import Result
from gateway.approvals.signal import Signal
from gateway.monitor.clients import BuiltinMonitor, HttpMonitor, Monitor, Reply
from gateway.monitor.restate import RestateMonitor

__all__ = ["BuiltinMonitor", "HttpMonitor", "Monitor", "Reply", "RestateMonitor", "Result", "Signal"]
