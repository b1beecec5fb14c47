"""From a provider's call to the monitor. Start reading at pipeline.py."""
