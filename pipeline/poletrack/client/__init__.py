"""The wire format, and the two ends that users hold: `Sender` and `Subscriber`."""
